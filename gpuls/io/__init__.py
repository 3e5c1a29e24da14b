"""Reading and writing the command line's files. Not a public interface."""
