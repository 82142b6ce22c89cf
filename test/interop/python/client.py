"""A small Tidemark client on grpcio and the code that grpcio-tools generates from proto/."""

import time

import grpc
from tidemark.v1 import admin_pb2, admin_pb2_grpc, errors_pb2, log_pb2, log_pb2_grpc

TIMEOUT_S = 60


def channel_to(address):
    return grpc.insecure_channel(address, options=[("grpc.enable_http_proxy", 0)])


def error_of(failure):
    """The broker's own error, or None if gRPC itself failed."""
    encoded = dict(failure.trailing_metadata() or ()).get("tidemark-error-bin")
    return None if encoded is None else errors_pb2.Error.FromString(encoded)


class Partition:
    """Writes and reads one partition through whichever broker leads it."""

    def __init__(self, bootstrap, topic, partition=0):
        self.admin = admin_pb2_grpc.AdminServiceStub(channel_to(bootstrap))
        self.target = {"topic": topic, "partition": partition}
        self._log = log_pb2_grpc.LogServiceStub(channel_to(bootstrap))
        self._producer_id = self._retry(lambda: self._log.NewProducerId(log_pb2.NewProducerIdRequest())).producer_id
        self._sequence = 0

    def create(self, **options):
        request = admin_pb2.CreateTopicRequest(name=self.target["topic"], **options)
        return self.admin.CreateTopic(request, timeout=TIMEOUT_S).topic

    def next_request(self, records, **options):
        """A request with this producer's next sequence, which is safe to send more than once."""
        producer = log_pb2.ProducerSequence(producer_id=self._producer_id, base_sequence=self._sequence)
        self._sequence += len(records)
        return log_pb2.ProduceRequest(**self.target, records=records, producer=producer, **options)

    def produce(self, request):
        return self._retry(lambda: self._log.Produce(request, timeout=TIMEOUT_S))

    def produce_stream(self, requests):
        """Pipelines requests to the leader found so far, and gives their answers in the order of the requests."""
        messages = (log_pb2.ProduceStreamRequest(request_id=n, request=request) for n, request in enumerate(requests))
        return sorted(self._log.ProduceStream(messages, timeout=TIMEOUT_S), key=lambda answer: answer.request_id)

    def find_offset(self, **at):
        request = log_pb2.FindOffsetRequest(**self.target, **at)
        return self._retry(lambda: self._log.FindOffset(request, timeout=TIMEOUT_S)).offset

    def fetch(self, offset, **options):
        """One result from the leader found so far: its `data`, or its `error`."""
        request = log_pb2.FetchRequest(partitions=[log_pb2.FetchPosition(**self.target, offset=offset)], **options)
        return self._log.Fetch(request, timeout=TIMEOUT_S).results[0]

    def follow(self, offset, **options):
        """Yields records from `offset` for ever, across changes of leader."""
        position = {"offset": offset}
        while True:
            try:
                for message in self._log.Subscribe(log_pb2.SubscribeRequest(**self.target, **position, **options)):
                    data = message.data
                    yield from data.records
                    last_epoch = data.last_epoch if data.HasField("last_epoch") else None
                    position = {"topic_id": data.topic_id, "offset": data.next_offset, "last_epoch": last_epoch}
            except grpc.RpcError as failure:
                self._recover(failure)

    def _topics(self):
        request = admin_pb2.GetMetadataRequest(topics=[self.target["topic"]])
        return self.admin.GetMetadata(request, timeout=TIMEOUT_S).topics

    def _retry(self, call):
        deadline = time.monotonic() + TIMEOUT_S
        while True:
            try:
                return call()
            except grpc.RpcError as failure:
                if time.monotonic() > deadline:
                    raise
                self._recover(failure)

    def _recover(self, failure):
        error = error_of(failure)
        if error is None:
            raise failure
        # The leader of a new topic may hear of it a moment after the broker that created it.
        if not error.retriable and not (error.code == errors_pb2.ERROR_CODE_TOPIC_NOT_FOUND and self._topics()):
            raise failure
        if error.details.HasField("leader_address"):
            self._log = log_pb2_grpc.LogServiceStub(channel_to(error.details.leader_address))
        time.sleep(0.02)
