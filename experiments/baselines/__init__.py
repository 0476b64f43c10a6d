"""Methods that the experiments compare with, and that the library itself does not need."""
