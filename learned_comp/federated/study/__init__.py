"""The study of the `federate` command."""
