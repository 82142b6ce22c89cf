import static java.nio.charset.StandardCharsets.UTF_8;

import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.*;
import java.time.Duration;
import java.util.*;
import java.util.concurrent.*;
import java.util.stream.*;
import org.apache.kafka.clients.admin.*;
import org.apache.kafka.clients.consumer.*;
import org.apache.kafka.clients.producer.*;
import org.apache.kafka.common.*;
import org.apache.kafka.common.config.ConfigResource;
import org.apache.kafka.common.serialization.*;

/** Kafka's Java client as a test client. ../kafka-clients/scripted.ts describes the commands. */
public class Client {
  static final ObjectMapper json = new ObjectMapper();
  static final BufferedReader stdin = new BufferedReader(new InputStreamReader(System.in, UTF_8));
  static final PrintStream stdout = new PrintStream(System.out, true, UTF_8);
  static final Duration pollTime = Duration.ofMillis(100);
  static final Map<String, Object> config = new HashMap<>();
  static JsonNode request;
  static String topic, group;

  public static void main(String[] args) throws Exception {
    request = json.readTree(stdin.readLine());
    topic = request.path("topic").asText();
    group = request.path("group").asText();
    config.put("bootstrap.servers", request.get("bootstrap").asText());
    config.putAll(strings("config"));
    Object result = null;
    switch (request.get("command").asText()) {
      case "produce" -> produce();
      case "read" -> read();
      case "join" -> join();
      default -> {
        try (var admin = Admin.create(config)) {
          result = administer(admin, request.get("command").asText());
        }
      }
    }
    emit("result", result);
  }

  static Map<String, String> strings(String field) {
    return request.get(field).properties().stream()
        .collect(Collectors.toMap(Map.Entry::getKey, entry -> entry.getValue().asText()));
  }

  static void emit(String kind, Object value) {
    stdout.println(json.valueToTree(Collections.singletonMap(kind, value)).toString());
  }

  static void emitRecord(ConsumerRecord<String, String> record) {
    var headers = new ArrayList<List<String>>();
    for (var header : record.headers()) {
      headers.add(Arrays.asList(header.key(), header.value() == null ? null : new String(header.value(), UTF_8)));
    }
    emit("record", json.createObjectNode()
        .put("partition", record.partition()).put("offset", record.offset()).put("timestamp", record.timestamp())
        .put("key", record.key()).put("value", record.value()).set("headers", json.valueToTree(headers)));
  }

  static List<Integer> numbers(Collection<TopicPartition> partitions) {
    return partitions.stream().map(TopicPartition::partition).sorted().toList();
  }

  static void produce() throws Exception {
    try (var producer = new KafkaProducer<>(config, new StringSerializer(), new StringSerializer())) {
      if (config.containsKey("transactional.id")) producer.initTransactions();
      send(producer, request.get("records"));
      if (request.has("later")) {
        emit("paused", true);
        stdin.read();
        send(producer, request.get("later"));
      }
    }
  }

  static void send(Producer<String, String> producer, JsonNode records) throws Exception {
    var sends = new ArrayList<Future<RecordMetadata>>();
    for (var each : records) {
      var record = new ProducerRecord<>(topic, each.get("partition").asInt(), each.get("timestamp").asLong(),
          each.get("key").textValue(), each.get("value").textValue());
      for (var header : each.get("headers")) {
        var value = header.get(1).textValue();
        record.headers().add(header.get(0).asText(), value == null ? null : value.getBytes(UTF_8));
      }
      sends.add(producer.send(record));
    }
    for (var send : sends) send.get();
  }

  static KafkaConsumer<String, String> consumer() {
    return new KafkaConsumer<>(config, new StringDeserializer(), new StringDeserializer());
  }

  static void read() {
    var first = new TopicPartition(topic, 0);
    try (var consumer = consumer()) {
      consumer.assign(List.of(first));
      consumer.seekToBeginning(List.of(first));
      long end = consumer.endOffsets(List.of(first)).get(first);
      while (consumer.position(first) < end) consumer.poll(pollTime).forEach(Client::emitRecord);
    }
  }

  static void join() {
    config.put("group.id", group);
    config.put("auto.offset.reset", "earliest");
    var stdinEnded = CompletableFuture.runAsync(() -> stdin.lines().count(), work -> {
      var thread = new Thread(work);
      thread.setDaemon(true);
      thread.start();
    });
    try (var consumer = consumer()) {
      consumer.subscribe(List.of(topic), new ConsumerRebalanceListener() {
        public void onPartitionsAssigned(Collection<TopicPartition> partitions) {
          emit("assigned", numbers(partitions));
        }

        public void onPartitionsRevoked(Collection<TopicPartition> partitions) {
          emit("revoked", numbers(partitions));
        }
      });
      while (!stdinEnded.isDone()) consumer.poll(pollTime).forEach(Client::emitRecord);
    }
  }

  static Object administer(Admin admin, String command) throws Exception {
    var resource = new ConfigResource(ConfigResource.Type.TOPIC, topic);
    var first = new TopicPartition(topic, 0);
    int partitions = request.path("partitions").asInt();
    return switch (command) {
      case "createTopic" -> admin.createTopics(List.of(
          new NewTopic(topic, Optional.of(partitions), Optional.empty()).configs(strings("settings")))).all().get();
      case "describeTopic" -> admin.describeTopics(List.of(topic)).allTopicNames().get().get(topic).partitions().stream()
          .map(each -> Map.of("leader", each.leader().id(), "replicas", each.replicas().stream().map(Node::id).toList()))
          .toList();
      case "settings" -> admin.describeConfigs(List.of(resource)).all().get().get(resource).entries().stream()
          .collect(Collectors.toMap(ConfigEntry::name, entry -> String.valueOf(entry.value())));
      case "alterTopic" -> admin.incrementalAlterConfigs(Map.of(resource, strings("settings").entrySet().stream()
          .map(each -> new AlterConfigOp(new ConfigEntry(each.getKey(), each.getValue()), AlterConfigOp.OpType.SET))
          .toList())).all().get();
      case "growTopic" -> admin.createPartitions(Map.of(topic, NewPartitions.increaseTo(partitions))).all().get();
      case "deleteTopic" -> admin.deleteTopics(List.of(topic)).all().get();
      case "deleteRecords" -> admin
          .deleteRecords(Map.of(first, RecordsToDelete.beforeOffset(request.get("offset").asLong())))
          .lowWatermarks().get(first).get().lowWatermark();
      case "offsetAt" -> admin.listOffsets(Map.of(first, OffsetSpec.forTimestamp(request.get("timestamp").asLong())))
          .partitionResult(first).get().offset();
      case "describeGroup" -> Map.of(
          "listed", admin.listGroups().all().get().stream().anyMatch(each -> each.groupId().equals(group)),
          "members", admin.describeConsumerGroups(List.of(group)).all().get().get(group).members().stream()
              .map(member -> numbers(member.assignment().topicPartitions())).toList(),
          "offsets", admin.listConsumerGroupOffsets(group).partitionsToOffsetAndMetadata().get().entrySet().stream()
              .collect(Collectors.toMap(each -> each.getKey().partition(), each -> each.getValue().offset())));
      case "deleteGroup" -> admin.deleteConsumerGroups(List.of(group)).all().get();
      default -> throw new IllegalArgumentException(command);
    };
  }
}
