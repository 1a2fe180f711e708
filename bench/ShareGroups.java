import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.*;
import java.time.Duration;
import java.util.*;
import java.util.concurrent.*;
import java.util.concurrent.atomic.*;
import org.apache.kafka.clients.consumer.*;
import org.apache.kafka.clients.producer.*;
import org.apache.kafka.common.serialization.*;

/** The share-group side of the benchmark, and the paced producer. One JSON request a line in, one answer a line out. */
public class ShareGroups {
  static final ObjectMapper JSON = new ObjectMapper();
  static final long STALL_NANOS = 5_000_000_000L;

  public static void main(String[] args) throws Exception {
    BufferedReader input = new BufferedReader(new InputStreamReader(System.in));
    for (String line; (line = input.readLine()) != null; ) {
      JsonNode in = JSON.readTree(line);
      System.out.println(JSON.writeValueAsString(in.has("perSecond") ? pace(in) : new Drain(in).run()));
    }
    Runtime.getRuntime().halt(0);
  }

  /** Each value is "number.nanoseconds", on the monotonic clock that all processes of a Linux machine share. */
  static Object pace(JsonNode in) throws Exception {
    Map<String, Object> config = Map.of("bootstrap.servers", in.get("brokers").asText(), "linger.ms", 0);
    try (Producer<String, String> producer = new KafkaProducer<>(config, new StringSerializer(), new StringSerializer())) {
      String topic = in.get("topic").asText();
      int partitions = producer.partitionsFor(topic).size();
      long due = System.nanoTime();
      for (int i = 0; i < in.get("count").asInt(); i++) {
        // The first are a warm-up, at three times the pace.
        due += 1_000_000_000L / in.get("perSecond").asInt() / (i < in.get("rushed").asInt() ? 3 : 1);
        TimeUnit.NANOSECONDS.sleep(due - System.nanoTime());
        producer.send(new ProducerRecord<>(topic, i % partitions, null, i + "." + System.nanoTime()));
      }
    }
    return Map.of();
  }

  static class Drain {
    final JsonNode in;
    final int count;
    final byte[] seen;
    final double[] latencies;
    final AtomicInteger confirmed = new AtomicInteger();
    final AtomicLong confirmedAt = new AtomicLong();
    final CountDownLatch joined;
    final CountDownLatch go = new CountDownLatch(1);
    volatile boolean over;

    Drain(JsonNode in) {
      this.in = in;
      count = in.get("count").asInt();
      seen = new byte[count];
      latencies = new double[in.path("latency").asBoolean() ? count : 0];
      joined = new CountDownLatch(in.get("consumers").asInt());
    }

    KafkaShareConsumer<byte[], byte[]> consumer(int batch, boolean exact) {
      Map<String, Object> config = Map.of("bootstrap.servers", in.get("brokers").asText(), "group.id", in.get("group").asText(),
          "share.acknowledgement.mode", "explicit", "max.poll.records", batch, "share.acquire.mode", exact ? "record_limit" : "batch_optimized");
      KafkaShareConsumer<byte[], byte[]> consumer = new KafkaShareConsumer<>(config, new ByteArrayDeserializer(), new ByteArrayDeserializer());
      consumer.subscribe(List.of(in.get("topic").asText()));
      return consumer;
    }

    Object run() throws Exception {
      KafkaShareConsumer<byte[], byte[]> holder = in.path("holdFirst").asBoolean() ? consumer(1, true) : null;
      while (holder != null && holder.poll(Duration.ofMillis(100)).isEmpty()) {}
      List<Thread> threads = new ArrayList<>();
      for (int i = 0; i < in.get("consumers").asInt(); i++) threads.add(new Thread(this::consume));
      threads.forEach(Thread::start);
      // The clock starts once the members have joined, so that joining is not counted.
      joined.await(4, TimeUnit.SECONDS);
      while (latencies.length == 0 && joined.getCount() == threads.size()) Thread.sleep(10);
      if (latencies.length > 0) System.out.println("{}");
      long cpu = cpuNanos();
      long start = System.nanoTime();
      confirmedAt.set(start);
      go.countDown();
      while (confirmed.get() < count && System.nanoTime() - confirmedAt.get() < STALL_NANOS) Thread.sleep(20);
      cpu = cpuNanos() - cpu;
      over = true;
      for (Thread thread : threads) thread.join();
      if (holder != null) holder.close();
      int distinct = 0;
      for (byte each : seen) distinct += each;
      return Map.of("seen", distinct, "confirmed", confirmed.get(), "seconds", (confirmedAt.get() - start) / 1e9, "cpuSeconds", cpu / 1e9, "latenciesMs", latencies);
    }

    static long cpuNanos() {
      return ProcessHandle.current().info().totalCpuDuration().orElse(Duration.ZERO).toNanos();
    }

    void consume() {
      int jobMs = in.path("jobMs").asInt();
      int slowMs = in.path("slowMs").asInt();
      try (KafkaShareConsumer<byte[], byte[]> consumer = consumer(in.get("batch").asInt(), jobMs > 0)) {
        consumer.setAcknowledgementCommitCallback((offsets, error) -> {
          if (error != null) return;
          offsets.values().forEach(each -> confirmed.addAndGet(each.size()));
          confirmedAt.set(System.nanoTime());
        });
        for (boolean first = true; !over; ) {
          ConsumerRecords<byte[], byte[]> records = consumer.poll(Duration.ofMillis(50));
          if (records.isEmpty()) continue;
          if (first) joined.countDown();
          first = false;
          go.await();
          // A poll's jobs run side by side, and all must be acknowledged before the next poll.
          int longestMs = jobMs;
          for (ConsumerRecord<byte[], byte[]> record : records) {
            byte[] value = record.value();
            int number = 0;
            int at = 0;
            for (; at < value.length && value[at] != '.'; at++) number = number * 10 + value[at] - '0';
            seen[number] = 1;
            if (latencies.length > 0) latencies[number] = (System.nanoTime() - Long.parseLong(new String(value, at + 1, value.length - at - 1))) / 1e6;
            if (slowMs > 0 && number % 101 == 0) longestMs = slowMs;
          }
          if (longestMs > 0) Thread.sleep(longestMs);
          for (ConsumerRecord<byte[], byte[]> record : records) consumer.acknowledge(record);
        }
      } catch (InterruptedException e) {
        throw new IllegalStateException(e);
      }
    }
  }
}
