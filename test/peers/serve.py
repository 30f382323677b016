"""The Python end of test/support/consumer.ts."""

import json
import os
import sys
import traceback
from collections.abc import Callable


def serve(*functions: Callable) -> None:
    """Answers each line [name, arguments...] of standard input with a line of its own."""
    by_name = {function.__name__: function for function in functions}
    replies = os.fdopen(os.dup(1), "w")
    # Libraries print too, and must not be taken for replies.
    os.dup2(2, 1)
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        try:
            reply = json.dumps({"value": by_name[name](*arguments)}, allow_nan=False)
        except Exception:
            reply = json.dumps({"error": traceback.format_exc()})
        print(reply, file=replies, flush=True)
