"""Uses KEY 10 times, forks, and uses it 20 times in each process. The argument says when gevent patches, if at all."""

import os
import sys
import time

from gevent import monkey

if sys.argv[1] == "before import":
    monkey.patch_all()

from strathon_auth import Verifier

verifier = Verifier(timeout=20)


def use(times):
    return [verifier.verify(f"Bearer {os.environ['KEY']}") for _ in range(times)][-1]


def is_renewed():
    """Only a renewal makes one answer outlast its lease."""
    first = use(1)
    time.sleep(0.6)
    return use(1) is first


use(10)
if sys.argv[1] == "after use":
    monkey.patch_all()
# Lets the first renewal finish, so that the fork comes while the loop waits and the counts are unsent.
time.sleep(0.05)
child = os.fork()
# This lasts longer than the wait before a report, so a timer that the child inherited would go off.
renewals = [is_renewed() for _ in range(5)]
use(10)
print(any(renewals), flush=True)
if child:
    sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
