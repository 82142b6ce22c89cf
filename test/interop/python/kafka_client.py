"""confluent-kafka as a test client. ../kafka-clients/scripted.ts describes the commands."""

import json
import sys
import threading

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    ConsumerGroupTopicPartitions,
    KafkaError,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewPartitions,
    NewTopic,
    OffsetSpec,
)

request = json.loads(sys.stdin.readline())
config = {"bootstrap.servers": request["bootstrap"], **request["config"]}
topic, group = request.get("topic"), request.get("group")


def emit(**event):
    print(json.dumps(event), flush=True)


def text(data):
    return None if data is None else data.decode()


def emit_record(message):
    if message.error():
        raise KafkaException(message.error())
    emit(
        record={
            "partition": message.partition(),
            "offset": message.offset(),
            "timestamp": message.timestamp()[1],
            "key": text(message.key()),
            "value": text(message.value()),
            "headers": [[key, text(value)] for key, value in message.headers() or []],
        }
    )


def only(futures):
    (future,) = futures.values()
    return future.result()


def produce():
    producer = Producer(config)
    if "transactional.id" in config:
        producer.init_transactions()
    send(producer, request["records"])
    if "later" in request:
        emit(paused=True)
        sys.stdin.read()
        send(producer, request["later"])


def send(producer, records):
    errors = []
    for record in records:
        headers = [tuple(header) for header in record["headers"]]
        producer.produce(topic, **{**record, "headers": headers}, on_delivery=lambda error, _: errors.append(error))
    producer.flush()
    for error in filter(None, errors):
        raise KafkaException(error)


def read():
    # The class insists on a group, which it does not join.
    consumer = Consumer({**config, "group.id": "unused", "enable.auto.commit": False, "enable.partition.eof": True})
    consumer.assign([TopicPartition(topic, 0, OFFSET_BEGINNING)])
    while True:
        message = consumer.poll()
        if message.error() and message.error().code() == KafkaError._PARTITION_EOF:
            return consumer.close()
        emit_record(message)


def join():
    consumer = Consumer({**config, "group.id": group, "auto.offset.reset": "earliest"})
    consumer.subscribe(
        [topic],
        on_assign=lambda _, partitions: emit(assigned=[each.partition for each in partitions]),
        on_revoke=lambda _, partitions: emit(revoked=[each.partition for each in partitions]),
    )
    stdin = threading.Thread(target=sys.stdin.read, daemon=True)
    stdin.start()
    while stdin.is_alive():
        message = consumer.poll(0.1)
        if message is not None:
            emit_record(message)
    consumer.close()


def administer(admin, command):
    if command == "createTopic":
        only(admin.create_topics([NewTopic(topic, request["partitions"], config=request["settings"])]))
    elif command == "describeTopic":
        partitions = admin.list_topics().topics[topic].partitions
        return [{"leader": each.leader, "replicas": each.replicas} for _, each in sorted(partitions.items())]
    elif command == "settings":
        entries = only(admin.describe_configs([ConfigResource("topic", topic)]))
        return {name: entry.value for name, entry in entries.items()}
    elif command == "alterTopic":
        changes = [
            ConfigEntry(name, value, incremental_operation=AlterConfigOpType.SET)
            for name, value in request["settings"].items()
        ]
        only(admin.incremental_alter_configs([ConfigResource("topic", topic, incremental_configs=changes)]))
    elif command == "growTopic":
        only(admin.create_partitions([NewPartitions(topic, request["partitions"])]))
    elif command == "deleteTopic":
        only(admin.delete_topics([topic]))
    elif command == "deleteRecords":
        return only(admin.delete_records([TopicPartition(topic, 0, request["offset"])])).low_watermark
    elif command == "offsetAt":
        return only(admin.list_offsets({TopicPartition(topic, 0): OffsetSpec.for_timestamp(request["timestamp"])})).offset
    elif command == "describeGroup":
        members = only(admin.describe_consumer_groups([group])).members
        offsets = only(admin.list_consumer_group_offsets([ConsumerGroupTopicPartitions(group)])).topic_partitions
        return {
            "listed": group in [each.group_id for each in admin.list_consumer_groups().result().valid],
            "members": [sorted(each.partition for each in member.assignment.topic_partitions) for member in members],
            "offsets": {each.partition: each.offset for each in offsets},
        }
    elif command == "deleteGroup":
        only(admin.delete_consumer_groups([group]))
    else:
        raise ValueError(command)


work = {"produce": produce, "read": read, "join": join}.get(request["command"])
emit(result=work() if work else administer(AdminClient(config), request["command"]))
