"""The commands. Each imports what is slow only once its options have been checked."""
