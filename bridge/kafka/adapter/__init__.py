"""Every reach into aiokafka's internals, which is why its version is pinned.

tests/kafka/test_adapter.py shows each fault that is worked around here, on aiokafka as it comes.
"""

import logging

from aiokafka.errors import KafkaError

FAILURES = (KafkaError, OSError, TimeoutError)

# It logs an error at each look for a topic that does not exist yet, which Python would print by default.
logging.getLogger("aiokafka").addHandler(logging.NullHandler())
