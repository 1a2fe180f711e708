import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Limits like those of a managed cluster. No topic at all may be made whose name starts with "closed". */
public class ManagedPolicy implements CreateTopicPolicy {
  static final long MAX_RETENTION_MS = 30L * 24 * 60 * 60 * 1000;
  static final long MAX_MESSAGE_BYTES = 1536 * 1024;

  public void validate(RequestMetadata request) {
    if (request.topic().startsWith("closed")) throw new PolicyViolationException("New topics need a ticket from the platform team");
    long retentionMs = setting(request, "retention.ms");
    if (retentionMs < 0 || retentionMs > MAX_RETENTION_MS) throw new PolicyViolationException("Messages can be kept for 30 days at most");
    if (setting(request, "retention.bytes") < 0) throw new PolicyViolationException("A partition's size cannot be unlimited");
    if (setting(request, "max.message.bytes") > MAX_MESSAGE_BYTES) throw new PolicyViolationException("Messages can have 1.5 MiB at most");
  }

  static long setting(RequestMetadata request, String name) {
    return Long.parseLong(request.configs().getOrDefault(name, "0"));
  }

  public void configure(Map<String, ?> settings) {}

  public void close() {}
}
