package org.apache.beam.sdk.util.construction.resources;

import io.github.classgraph.ClassGraph;
import java.util.List;

/**
 * Takes the place of Beam's class of this name, which has the job server upload its whole class
 * path with every job. The local cluster already runs from the same jars.
 */
public final class ClasspathScanningResourcesDetector implements PipelineResourcesDetector {
  public ClasspathScanningResourcesDetector(ClassGraph unused) {}

  @Override
  public List<String> detect(ClassLoader loader) {
    return List.of();
  }
}
