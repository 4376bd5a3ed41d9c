import signal

# A shell starts background jobs with Ctrl-C ignored, and the tests that send one would run on.
signal.signal(signal.SIGINT, signal.default_int_handler)

pytest_plugins = ["tests.remedies"]
