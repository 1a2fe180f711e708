import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.sun.net.httpserver.HttpServer;
import java.net.InetAddress;
import java.net.InetSocketAddress;
import java.time.Duration;
import java.util.*;
import java.util.concurrent.*;
import java.util.concurrent.atomic.AtomicReference;
import org.apache.kafka.clients.admin.*;
import org.apache.kafka.clients.consumer.*;
import org.apache.kafka.clients.producer.*;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.acl.*;
import org.apache.kafka.common.config.ConfigResource;
import org.apache.kafka.common.header.Header;
import org.apache.kafka.common.quota.*;
import org.apache.kafka.common.resource.*;
import org.apache.kafka.common.serialization.*;

/** Apache Kafka's own client behind a loopback HTTP port, so that test data owes nothing to Sublet's code. */
public class JavaClient {
  static final ObjectMapper JSON = new ObjectMapper();
  static final Map<String, Admin> admins = new ConcurrentHashMap<>();
  static final Map<String, KafkaProducer<byte[], byte[]>> transactions = new ConcurrentHashMap<>();
  static final Map<String, Thread> members = new ConcurrentHashMap<>();

  public static void main(String[] args) throws Exception {
    System.setProperty("sun.net.httpserver.nodelay", "true");
    HttpServer server = HttpServer.create(new InetSocketAddress(InetAddress.getLoopbackAddress(), 0), 0);
    server.setExecutor(Executors.newCachedThreadPool());
    server.createContext("/", exchange -> {
      Map<String, Object> answer = new HashMap<>();
      try {
        answer.put("result", run(exchange.getRequestURI().getPath().substring(1), JSON.readTree(exchange.getRequestBody())));
      } catch (Exception e) {
        answer.put("error", e.toString());
      }
      byte[] body = JSON.writeValueAsBytes(answer);
      exchange.getResponseHeaders().add("connection", "close");
      exchange.sendResponseHeaders(200, body.length);
      exchange.getResponseBody().write(body);
      exchange.close();
    });
    server.start();
    System.out.println(server.getAddress().getPort());
    while (System.in.read() >= 0) {}
    Runtime.getRuntime().halt(0);
  }

  static Object run(String command, JsonNode in) throws Exception {
    Admin admin = admins.computeIfAbsent(in.get("brokers").asText(), brokers -> Admin.create(Map.<String, Object>of("bootstrap.servers", brokers)));
    String topic = in.path("topic").asText();
    String group = in.path("group").asText();
    TopicPartition partition = new TopicPartition(topic, in.path("partition").asInt());
    ConfigResource resource = new ConfigResource(group.isEmpty() ? ConfigResource.Type.TOPIC : ConfigResource.Type.GROUP, topic + group);
    switch (command) {
      case "createTopic" -> {
        Map<Integer, List<Integer>> placement = new HashMap<>();
        for (JsonNode brokers : in.path("placement")) {
          List<Integer> ids = new ArrayList<>();
          brokers.forEach(id -> ids.add(id.asInt()));
          placement.put(placement.size(), ids);
        }
        NewTopic spec = placement.isEmpty() ? new NewTopic(topic, Optional.of(in.path("partitions").asInt(1)), Optional.empty()) : new NewTopic(topic, placement);
        admin.createTopics(List.of(spec.configs(strings(in.path("settings"))))).all().get();
      }
      case "deleteTopic" -> {
        admin.deleteTopics(List.of(topic)).all().get();
        // The controller answers before the broker has let go of the topic.
        for (int tries = 0; admin.listTopics().names().get().contains(topic); tries++) {
          if (tries == 3000) throw new IllegalStateException(topic + " is still there");
          Thread.sleep(20);
        }
      }
      case "addPartitions" -> admin.createPartitions(Map.of(topic, NewPartitions.increaseTo(in.get("partitions").asInt()))).all().get();
      case "deleteRecords" -> admin.deleteRecords(Map.of(partition, RecordsToDelete.beforeOffset(in.get("offset").asLong()))).all().get();
      case "configure" -> {
        List<AlterConfigOp> changes = new ArrayList<>();
        strings(in.path("settings")).forEach((key, value) -> changes.add(new AlterConfigOp(new ConfigEntry(key, value), AlterConfigOp.OpType.SET)));
        admin.incrementalAlterConfigs(Map.of(resource, changes)).all().get();
      }
      case "allow" -> admin.createAcls(acls(in)).all().get();
      case "revoke" -> admin.deleteAcls(acls(in).stream().map(AclBinding::toFilter).toList()).all().get();
      case "countAcls" -> {
        Collection<AclBinding> known = admin.describeAcls(AclBindingFilter.ANY).values().get();
        return acls(in).stream().filter(known::contains).count();
      }
      case "setQuotas" -> {
        List<ClientQuotaAlteration.Op> changes = new ArrayList<>();
        JsonNode quotas = in.get("quotas");
        quotas.fieldNames().forEachRemaining(name -> changes.add(new ClientQuotaAlteration.Op(name, quotas.get(name).asDouble())));
        admin.alterClientQuotas(List.of(new ClientQuotaAlteration(quotaEntity(in), changes))).all().get();
      }
      case "quotas" -> {
        return admin.describeClientQuotas(ClientQuotaFilter.all()).entities().get().getOrDefault(quotaEntity(in), Map.of());
      }
      case "settings" -> {
        Map<String, String> settings = new HashMap<>();
        admin.describeConfigs(List.of(resource)).all().get().get(resource).entries().forEach(entry -> settings.put(entry.name(), entry.value()));
        return settings;
      }
      case "topics" -> {
        return admin.listTopics().names().get();
      }
      case "groups" -> {
        return admin.listGroups().all().get().stream().map(GroupListing::groupId).sorted().toList();
      }
      case "describe" -> {
        return admin.describeTopics(List.of(topic)).allTopicNames().get().get(topic).partitions().stream()
            .map(info -> Map.of("leader", info.leader() == null ? -1 : info.leader().id(), "inSync", info.isr().size())).toList();
      }
      case "endOffset" -> {
        return admin.listOffsets(Map.of(partition, OffsetSpec.latest())).all().get().get(partition).offset();
      }
      case "group" -> {
        ConsumerGroupDescription found = admin.describeConsumerGroups(List.of(group)).all().get().get(group);
        List<Object> list = new ArrayList<>();
        found.members().forEach(member -> list.add(Map.of("id", member.consumerId(), "partitions", member.assignment().topicPartitions().size())));
        return Map.of("coordinator", found.coordinator().id(), "members", list);
      }
      case "commit" -> admin.alterConsumerGroupOffsets(group, Map.of(partition, new OffsetAndMetadata(in.get("offset").asLong(), in.path("metadata").asText()))).all().get();
      case "committed" -> {
        Map<String, Object> commits = new HashMap<>();
        admin.listConsumerGroupOffsets(group).partitionsToOffsetAndMetadata().get()
            .forEach((where, commit) -> commits.put(where.toString(), Map.of("offset", commit.offset(), "metadata", commit.metadata())));
        return commits;
      }
      case "produce" -> {
        return produce(in, topic);
      }
      case "fill" -> {
        return fill(in, topic);
      }
      case "endTransaction" -> {
        try (KafkaProducer<byte[], byte[]> producer = transactions.remove(in.get("transaction").asText())) {
          if (in.get("commit").asBoolean()) producer.commitTransaction();
          else producer.abortTransaction();
        }
      }
      case "consume" -> {
        return consume(in, topic);
      }
      case "join" -> join(in, group);
      case "leave" -> {
        Thread member = members.get(group);
        members.remove(group);
        member.join();
      }
      default -> throw new IllegalArgumentException(command);
    }
    return null;
  }

  /** One for each of `operations`, or for the one `operation`. */
  static List<AclBinding> acls(JsonNode in) {
    ResourcePattern pattern = new ResourcePattern(ResourceType.fromString(in.get("type").asText()), in.get("name").asText(), PatternType.fromString(in.get("pattern").asText()));
    return oneOrMany(in, "operation").stream()
        .map(operation -> new AclBinding(pattern, new AccessControlEntry("User:" + in.get("user").asText(), "*", AclOperation.fromString(operation), AclPermissionType.fromString(in.path("permission").asText("ALLOW"))))).toList();
  }

  static ClientQuotaEntity quotaEntity(JsonNode in) {
    return new ClientQuotaEntity(Map.of(ClientQuotaEntity.USER, in.get("user").asText()));
  }

  /** The field with this name, or else the list under its plural. */
  static List<String> oneOrMany(JsonNode in, String name) {
    if (in.has(name)) return List.of(in.get(name).asText());
    List<String> all = new ArrayList<>();
    in.get(name + "s").forEach(each -> all.add(each.asText()));
    return all;
  }

  static Map<String, String> strings(JsonNode object) {
    Map<String, String> map = new HashMap<>();
    object.fieldNames().forEachRemaining(name -> map.put(name, object.get(name).asText()));
    return map;
  }

  static Map<String, Object> config(JsonNode in, Map<String, Object> defaults) {
    Map<String, Object> config = new HashMap<>(defaults);
    config.put("bootstrap.servers", in.get("brokers").asText());
    config.putAll(strings(in.path("config")));
    return config;
  }

  static KafkaProducer<byte[], byte[]> producer(JsonNode in) {
    Map<String, Object> config = config(in, Map.of("linger.ms", 20, "batch.size", 65536, "max.request.size", 200 << 20, "buffer.memory", 256L << 20, "retry.backoff.ms", 20,
        // With more, a new partition that turns the first batch away can take the second, and the producer never recovers.
        "max.in.flight.requests.per.connection", 1));
    if (in.has("transaction")) config.put("transactional.id", in.get("transaction").asText());
    return new KafkaProducer<>(config, new ByteArraySerializer(), new ByteArraySerializer());
  }

  static byte[] bytes(JsonNode node) throws Exception {
    return node.isTextual() ? node.binaryValue() : null;
  }

  static List<Object> produce(JsonNode in, String topic) throws Exception {
    KafkaProducer<byte[], byte[]> producer = !in.has("transaction") ? producer(in) : transactions.computeIfAbsent(in.get("transaction").asText(), id -> {
      KafkaProducer<byte[], byte[]> started = producer(in);
      started.initTransactions();
      started.beginTransaction();
      return started;
    });
    List<Future<RecordMetadata>> sent = new ArrayList<>();
    for (JsonNode each : in.get("records")) {
      ProducerRecord<byte[], byte[]> record = new ProducerRecord<>(topic, each.has("partition") ? (Integer) each.get("partition").asInt() : null,
          each.has("timestampMs") ? (Long) each.get("timestampMs").asLong() : null, bytes(each.path("key")), bytes(each.path("value")));
      for (JsonNode header : each.path("headers")) record.headers().add(header.get(0).asText(), bytes(header.get(1)));
      sent.add(producer.send(record));
    }
    producer.flush();
    if (!in.has("transaction")) producer.close();
    List<Object> places = new ArrayList<>();
    for (Future<RecordMetadata> each : sent) places.add(Map.of("partition", each.get().partition(), "offset", each.get().offset()));
    return places;
  }

  /**
   * Message i has the value "i", padded with dots to `bytes`, and the key "k" + i % keys. Without keys, partitions take turns.
   * With a `seed`, each key is drawn at random, and the result is how many messages each key got.
   */
  static int[] fill(JsonNode in, String topic) throws Exception {
    Random random = in.has("seed") ? new Random(in.get("seed").asLong()) : null;
    int[] counts = random == null ? null : new int[in.get("keys").asInt()];
    AtomicReference<Exception> failure = new AtomicReference<>();
    try (KafkaProducer<byte[], byte[]> producer = producer(in)) {
      int partitions = producer.partitionsFor(topic).size();
      int keys = in.path("keys").asInt();
      int from = in.path("from").asInt();
      int toSchedule = in.path("scheduled").asInt();
      Random picks = new Random(1);
      for (int i = from; i < from + in.get("count").asInt(); i++) {
        String text = Integer.toString(i);
        byte[] value = (text + ".".repeat(Math.max(0, in.path("bytes").asInt() - text.length()))).getBytes();
        int number = random != null ? random.nextInt(keys) : i % Math.max(1, keys);
        if (counts != null) counts[number]++;
        byte[] key = keys == 0 ? null : (in.path("prefix").asText("k") + number).getBytes();
        ProducerRecord<byte[], byte[]> record = new ProducerRecord<>(topic, keys == 0 ? (Integer) (i % partitions) : null, key, value);
        if (picks.nextInt(from + in.get("count").asInt() - i) < toSchedule) {
          toSchedule--;
          long atMs = in.get("dueAtMs").asLong() + picks.nextLong(in.path("spreadMs").asLong() + 1);
          record.headers().add("sublet-deliver-at", Long.toString(atMs).getBytes());
        }
        producer.send(record, (done, error) -> {
          if (error != null) failure.set(error);
        });
      }
    }
    if (failure.get() != null) throw failure.get();
    return counts;
  }

  static KafkaConsumer<byte[], byte[]> consumer(JsonNode in, Map<String, Object> defaults) {
    return new KafkaConsumer<>(config(in, defaults), new ByteArrayDeserializer(), new ByteArrayDeserializer());
  }

  static List<Object> consume(JsonNode in, String topic) {
    try (KafkaConsumer<byte[], byte[]> consumer = consumer(in, Map.of("isolation.level", "read_committed", "fetch.max.wait.ms", 20, "max.poll.records", 10000))) {
      List<TopicPartition> partitions = consumer.partitionsFor(topic).stream().map(info -> new TopicPartition(topic, info.partition())).toList();
      consumer.assign(partitions);
      consumer.seekToBeginning(partitions);
      Map<TopicPartition, Long> ends = consumer.endOffsets(partitions);
      List<Object> records = new ArrayList<>();
      while (partitions.stream().anyMatch(each -> consumer.position(each) < ends.get(each))) {
        for (ConsumerRecord<byte[], byte[]> record : consumer.poll(Duration.ofMillis(100))) {
          List<Object> headers = new ArrayList<>();
          for (Header header : record.headers()) headers.add(Arrays.asList(header.key(), header.value()));
          records.add(Arrays.asList(record.partition(), record.offset(), record.timestamp(), record.key(), record.value(), headers));
        }
      }
      return records;
    }
  }

  /** Stays in a group, committing nothing, until "leave". Returns once it has partitions. */
  static void join(JsonNode in, String group) throws Exception {
    CompletableFuture<Void> assigned = new CompletableFuture<>();
    Thread member = new Thread(() -> {
      try (KafkaConsumer<byte[], byte[]> consumer = consumer(in, Map.of("group.id", group, "enable.auto.commit", false))) {
        consumer.subscribe(oneOrMany(in, "topic"));
        while (members.containsKey(group)) {
          consumer.poll(Duration.ofMillis(50));
          if (!consumer.assignment().isEmpty()) assigned.complete(null);
        }
      } catch (RuntimeException e) {
        assigned.completeExceptionally(e);
      }
    });
    members.put(group, member);
    member.start();
    assigned.get(60, TimeUnit.SECONDS);
  }
}
