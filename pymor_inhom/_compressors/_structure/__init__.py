"""The parts of the compressor for structures."""
