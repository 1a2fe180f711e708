import java.nio.file.*;
import java.util.*;
import java.util.concurrent.Future;
import org.apache.kafka.clients.admin.*;
import org.apache.kafka.clients.producer.*;
import org.apache.kafka.common.serialization.StringSerializer;

/** Given brokers and a file of names, one a line, makes each topic and writes its line's number to it, from 0. */
public class ManyTopics {
  public static void main(String[] args) throws Exception {
    List<String> names = Files.readAllLines(Path.of(args[1]));
    try (Admin admin = Admin.create(Map.<String, Object>of("bootstrap.servers", args[0]))) {
      admin.createTopics(names.stream().map(name -> new NewTopic(name, 1, (short) 1)).toList()).all().get();
    }
    Map<String, Object> config = Map.of("bootstrap.servers", args[0], "retry.backoff.ms", 10, "max.in.flight.requests.per.connection", 1);
    try (Producer<String, String> producer = new KafkaProducer<>(config, new StringSerializer(), new StringSerializer())) {
      List<Future<RecordMetadata>> sent = new ArrayList<>();
      for (String name : names) sent.add(producer.send(new ProducerRecord<>(name, Integer.toString(sent.size()))));
      for (Future<RecordMetadata> each : sent) each.get();
    }
  }
}
