"""The work of full order: each file turns one kind of large model into ever more accurate small ones."""
