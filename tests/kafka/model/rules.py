"""What a partition does with a batch's producer id, epoch and sequence numbers.

tests/kafka/test_writer.py holds this to the real broker.
"""

OUT_OF_ORDER, OLD_EPOCH = 45, 47
REMEMBERED_BATCHES = 5


class Partition:
    def __init__(self):
        self.log = []
        self.producers = {}  # by id: its epoch, and its last batches as (first, last, offset)

    def append(self, producer, epoch, first, values):
        """Gives the error code and the offset."""
        last, offset = first + len(values) - 1, len(self.log)
        if producer >= 0:
            known_epoch, batches = self.producers.get(producer, (epoch, []))
            if epoch < known_epoch:
                return OLD_EPOCH, -1
            if epoch > known_epoch:
                if first != 0:
                    return OUT_OF_ORDER, -1
                batches = []
            for known in batches:
                if known[:2] == (first, last):
                    return 0, known[2]
            if batches and first != batches[-1][1] + 1:  # an unknown producer may start anywhere
                return OUT_OF_ORDER, -1
            self.producers[producer] = epoch, [*batches, (first, last, offset)][-REMEMBERED_BATCHES:]
        self.log += values
        return 0, offset
