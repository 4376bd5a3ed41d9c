"""Running a program: the backend, and what makes the engine hand it each command whole."""
