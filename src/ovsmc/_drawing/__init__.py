"""The parts from which `plotting` and the command line make their figures."""
