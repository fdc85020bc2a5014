import java.util.List;
import org.apache.beam.sdk.util.construction.resources.PipelineResourcesDetector;

/** Keeps the job server from uploading, with every job, the jars that the cluster runs from. */
public final class StageNothing implements PipelineResourcesDetector.Factory {
  public static StageNothing create() {
    return new StageNothing();
  }

  @Override
  public PipelineResourcesDetector getPipelineResourcesDetector() {
    return loader -> List.of();
  }
}
