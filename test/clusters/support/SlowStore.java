import java.io.*;
import java.nio.file.*;
import java.util.*;
import java.util.concurrent.ConcurrentHashMap;
import org.apache.kafka.server.log.remote.storage.*;

/** Remote storage in the broker's memory. Each read of a topic whose name starts with "slowN-" takes N milliseconds. */
public class SlowStore implements RemoteStorageManager {
  record Segment(byte[] log, Map<IndexType, byte[]> indexes) {}

  final Map<RemoteLogSegmentId, Segment> segments = new ConcurrentHashMap<>();

  public Optional<RemoteLogSegmentMetadata.CustomMetadata> copyLogSegmentData(RemoteLogSegmentMetadata about, LogSegmentData data) throws RemoteStorageException {
    try {
      Map<IndexType, byte[]> indexes = new EnumMap<>(IndexType.class);
      indexes.put(IndexType.OFFSET, Files.readAllBytes(data.offsetIndex()));
      indexes.put(IndexType.TIMESTAMP, Files.readAllBytes(data.timeIndex()));
      indexes.put(IndexType.PRODUCER_SNAPSHOT, Files.readAllBytes(data.producerSnapshotIndex()));
      if (data.transactionIndex().isPresent()) indexes.put(IndexType.TRANSACTION, Files.readAllBytes(data.transactionIndex().get()));
      byte[] epochs = new byte[data.leaderEpochIndex().remaining()];
      data.leaderEpochIndex().duplicate().get(epochs);
      indexes.put(IndexType.LEADER_EPOCH, epochs);
      segments.put(about.remoteLogSegmentId(), new Segment(Files.readAllBytes(data.logSegment()), indexes));
      return Optional.empty();
    } catch (IOException e) {
      throw new RemoteStorageException(e);
    }
  }

  public InputStream fetchLogSegment(RemoteLogSegmentMetadata about, int start) throws RemoteStorageException {
    return fetchLogSegment(about, start, about.segmentSizeInBytes() - 1);
  }

  public InputStream fetchLogSegment(RemoteLogSegmentMetadata about, int start, int last) throws RemoteStorageException {
    String topic = about.topicIdPartition().topic();
    try {
      Thread.sleep(Long.parseLong(topic.substring("slow".length(), topic.indexOf('-'))));
    } catch (InterruptedException e) {
      throw new RemoteStorageException(e);
    }
    return new ByteArrayInputStream(segments.get(about.remoteLogSegmentId()).log(), start, last - start + 1);
  }

  public InputStream fetchIndex(RemoteLogSegmentMetadata about, IndexType type) throws RemoteStorageException {
    byte[] index = segments.get(about.remoteLogSegmentId()).indexes().get(type);
    if (index == null) throw new RemoteResourceNotFoundException("the segment has no " + type + " index");
    return new ByteArrayInputStream(index);
  }

  public void deleteLogSegmentData(RemoteLogSegmentMetadata about) {
    segments.remove(about.remoteLogSegmentId());
  }

  public void configure(Map<String, ?> settings) {}

  public void close() {}
}
