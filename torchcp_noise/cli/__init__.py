"""The commands of ``torchcp-noise``. Their arguments are in the package ``torchcp_noise_cli``."""

import importlib
import io
import re
import signal
import sys
import threading
import warnings
from argparse import Namespace
from typing import Any

from ..audit.questions.report import printable

# The library's remedies are for Python. These are the same ones on the command line.
_REMEDIES = {
    r"`label=(.*?)`": r"--label \1",
    r"`encoding=`": "--encoding",
    r"open that one with `AuditPlan.load`": "pass that plan's folder",
    r" A mapping from row to label, passed to `complete`, may leave rows out\.": "",
    r", which `audit.extend` can reach": ", in a new plan",
    r" For that, pass method='audit_by_class' and a `confidence`\.": "",
    r"\blearn=(\d+)": r"--learn \1",
    r"\bbudget=(\d+)": r"--budget \1",
    r"(?<=[Rr]aise )alpha": "--alpha",
    r"Pass `classes=` with the label.*": "Check that each column is named after its class.",
    r", or use `write_worksheet` with the files' names": "",
}


def _say(kind: str, message: object) -> None:
    text = str(message)
    for pattern, replacement in _REMEDIES.items():
        text = re.sub(pattern, replacement, text)
    print(f"{kind}: {printable(text)}", file=sys.stderr)


def _stop(*_: Any) -> None:
    raise KeyboardInterrupt


def run(options: Namespace) -> int:
    """Run a parsed command. A user's mistake gives one line, and a status that is not zero."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    said: set[str] = set()

    def show_once(message: object, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say("warning", message)

    # As an exception, a request to stop lets half-written files be removed.
    in_main = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, _stop) if in_main else None
    try:
        with warnings.catch_warnings(action="always", category=UserWarning):
            warnings.showwarning = show_once
            importlib.import_module(f".{options.command}", __name__).run(options)
        return 0
    except ModuleNotFoundError as error:
        _say("error", f"{error}. Install it with: pip install 'torchcp-noise[cli]'")
    except (ValueError, ImportError) as error:
        _say("error", error)
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error
        _say("error", f"{cause}. Check the path, and that no other program has the file open.")
    except KeyboardInterrupt:
        _say("error", "Stopped.")
        return 130
    finally:
        if before is not None:
            signal.signal(signal.SIGTERM, before)
    return 1
