"""One method a file, over one shared square-root balancing step. Import the reductors from :mod:`pymor_inhom`."""
