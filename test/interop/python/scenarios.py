"""Runs one scenario against a cluster and prints what it saw as JSON: scenarios.py NAME BOOTSTRAP TOPIC."""

import json
import sys
from itertools import islice

import grpc
from client import Partition, channel_to, error_of
from google.protobuf import descriptor_pool, message_factory
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase
from tidemark.v1 import admin_pb2, errors_pb2, log_pb2, log_pb2_grpc, records_pb2
from tidemark.v1.records_pb2 import Header, Record


def text(message, field):
    return getattr(message, field).decode("latin-1") if message.HasField(field) else None


def described(record):
    return {
        "offset": record.offset,
        "timestamp": record.timestamp_ms,
        "key": text(record, "key"),
        "value": text(record, "value"),
        "headers": [[header.key, text(header, "value")] for header in record.headers],
    }


def outcome(answer):
    return errors_pb2.ErrorCode.Name(answer.error.code) if answer.HasField("error") else answer.response.base_offset


def write(partition):
    topic = partition.create(replicas=3, settings={"retention.ms": "-1"})
    headers = [Header(key="h", value=b"1"), Header(key="h", value=b""), Header(key="né")]
    request = partition.next_request(
        [
            Record(key=b"k", value=b"\x00\xff", headers=headers, timestamp_ms=1000),
            Record(key=b"", timestamp_ms=2000),
            Record(value=b"", timestamp_ms=3000),
        ]
    )
    first, repeat = partition.produce(request), partition.produce(request)
    streamed = [
        partition.next_request([Record(value=b"a" * 500, timestamp_ms=4000)], compression=records_pb2.COMPRESSION_ZSTD),
        log_pb2.ProduceRequest(topic=topic.name, partition=7, records=[Record()]),
        partition.next_request([Record(value=b"b", timestamp_ms=5000)]),
    ]
    return {
        "replicas": len(topic.partitions[0].replicas),
        "unary": [[answer.base_offset, answer.duplicate] for answer in (first, repeat)],
        "streamed": [outcome(answer) for answer in partition.produce_stream(streamed)],
    }


def read(partition):
    end = partition.find_offset(boundary=log_pb2.BOUNDARY_LATEST)
    beyond = partition.fetch(end + 100).error
    return {
        "offsets": [partition.find_offset(boundary=log_pb2.BOUNDARY_EARLIEST), partition.find_offset(timestamp_ms=1500), end],
        "fetched": [described(record) for record in partition.fetch(1).data.records],
        "followed": [described(record) for record in islice(partition.follow(0, max_bytes=1), end)],
        "beyond": [errors_pb2.ErrorCode.Name(beyond.code), beyond.details.end_offset],
    }


def move(partition):
    """Follows and writes while the leadership goes to another broker, then asks the old leader."""
    partition.create(replicas=3)
    request = partition.next_request([Record(value=b"before")])
    partition.produce(request)
    records = partition.follow(0)
    values = [next(records).value.decode()]

    metadata = partition.admin.GetMetadata(admin_pb2.GetMetadataRequest(topics=[partition.target["topic"]]))
    addresses = {broker.node_id: broker.grpc_address for broker in metadata.brokers}
    state = metadata.topics[0].partitions[0]
    heir = next(node for node in state.isr if node != state.leader)
    # The old leader answers once its own view shows the change.
    old = Partition(addresses[state.leader], partition.target["topic"])
    old.admin.ElectLeader(admin_pb2.ElectLeaderRequest(**partition.target, leader=heir))
    refusal = None
    try:
        log_pb2_grpc.LogServiceStub(channel_to(addresses[state.leader])).Produce(request)
    except grpc.RpcError as failure:
        trailers, error = dict(failure.trailing_metadata()), error_of(failure)
        refusal = {
            "status": failure.code().name,
            "trailers": [trailers["tidemark-error-code"], trailers["tidemark-leader-address"]],
            "error": [error.retriable, error.uncertain, error.details.leader, error.details.leader_address],
        }

    duplicate = partition.produce(request).duplicate
    partition.produce(partition.next_request([Record(value=b"after")]))
    values.append(next(records).value.decode())
    return {"heir": [heir, addresses[heir]], "refusal": refusal, "duplicate": duplicate, "values": values}


def discover(address):
    """Uses the API with nothing but what reflection says of it."""
    channel = channel_to(address)
    database = ProtoReflectionDescriptorDatabase(channel)
    method = descriptor_pool.DescriptorPool(database).FindServiceByName("tidemark.v1.AdminService").methods_by_name["GetMetadata"]
    request, response = (message_factory.GetMessageClass(kind) for kind in (method.input_type, method.output_type))
    call = channel.unary_unary("/tidemark.v1.AdminService/GetMetadata", request.SerializeToString, response.FromString)
    watch = health_pb2_grpc.HealthStub(channel).Watch(health_pb2.HealthCheckRequest())
    next(update for update in watch if update.status == update.SERVING)
    check = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service="tidemark.v1.LogService"))
    return {
        "services": sorted(database.get_services()),
        "brokers": sorted(broker.grpc_address for broker in call(request(brokers_only=True)).brokers),
        "health": check.ServingStatus.Name(check.status),
    }


if __name__ == "__main__":
    name, bootstrap, topic_name = sys.argv[1:]
    if name == "discover":
        print(json.dumps(discover(bootstrap)))
    else:
        print(json.dumps({"write": write, "read": read, "move": move}[name](Partition(bootstrap, topic_name))))
