"""Which of the project's modules a call runs through."""

import sys
import threading

PACKAGES = "additive_core", "sf_additive", "qiskit_additive"


def files_run_by(call):
    """Those of its second call, which compiles nothing, on this thread and on new ones."""
    files = set()

    def note(frame, event, _):
        module = frame.f_globals.get("__name__", "")
        if event == "call" and module.partition(".")[0] in PACKAGES:
            files.add(module)

    call()
    threading.setprofile(note), sys.setprofile(note)
    try:
        call()
    finally:
        threading.setprofile(None), sys.setprofile(None)
    return sorted(files)
