<?xml version="1.0" encoding="UTF-8"?>
<!-- The jars of Flink 1.20 and of Beam's job server for it. -->
<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>ldpstream</groupId>
  <artifactId>flink-jars</artifactId>
  <version>1</version>
  <packaging>pom</packaging>
  <dependencies>
    <dependency>
      <groupId>org.apache.beam</groupId>
      <artifactId>beam-runners-flink-1.20</artifactId>
      <version>2.77.0</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId>
      <artifactId>slf4j-simple</artifactId>
      <version>2.0.16</version>
    </dependency>
  </dependencies>
</project>
