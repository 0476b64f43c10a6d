"""The learners: OVSMC and RML for streams, their checkpoints, and VSMC for a short record."""
