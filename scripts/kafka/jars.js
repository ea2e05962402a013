// Apache Kafka as jars from Maven Central, kept in the user's cache between runs.
import { createHash } from "node:crypto";
import { existsSync } from "node:fs";
import { mkdir, rename, writeFile } from "node:fs/promises";
import { homedir } from "node:os";
import { delimiter, join } from "node:path";

const KAFKA = "4.1.1";
const REPOSITORY = process.env.MAVEN_REPOSITORY ?? "https://repo.maven.apache.org/maven2";

const kafkaModules = `kafka_2.13 kafka-clients kafka-coordinator-common kafka-group-coordinator kafka-group-coordinator-api
  kafka-metadata kafka-raft kafka-server kafka-server-common kafka-share-coordinator kafka-storage kafka-storage-api
  kafka-tools kafka-tools-api kafka-transaction-coordinator`;

const libraries = `com.dynatrace.hash4j:hash4j:0.22.0 com.fasterxml.jackson.core:jackson-annotations:2.19.0
  com.fasterxml.jackson.core:jackson-core:2.19.0 com.fasterxml.jackson.core:jackson-databind:2.19.0
  com.fasterxml.jackson.dataformat:jackson-dataformat-csv:2.19.0 com.fasterxml.jackson.datatype:jackson-datatype-jdk8:2.19.0
  com.github.ben-manes.caffeine:caffeine:3.2.0 com.github.luben:zstd-jni:1.5.6-10 com.google.re2j:re2j:1.8
  com.typesafe.scala-logging:scala-logging_2.13:3.9.5 com.yammer.metrics:metrics-core:2.2.0
  commons-validator:commons-validator:1.9.0 net.sf.jopt-simple:jopt-simple:5.0.4 net.sourceforge.argparse4j:argparse4j:0.7.0
  org.apache.logging.log4j:log4j-api:2.24.3 org.apache.logging.log4j:log4j-core:2.24.3 org.bitbucket.b_c:jose4j:0.9.6
  org.hdrhistogram:HdrHistogram:2.2.2 org.lz4:lz4-java:1.8.0 org.pcollections:pcollections:4.0.2
  org.scala-lang:scala-library:2.13.16 org.scala-lang:scala-reflect:2.13.16 org.slf4j:slf4j-api:1.7.36
  org.xerial.snappy:snappy-java:1.1.10.7`;

const artifacts = [
  ...kafkaModules.split(/\s+/).map((name) => `org.apache.kafka:${name}:${KAFKA}`),
  ...libraries.split(/\s+/),
];

async function download(url) {
  const response = await fetch(url);
  if (!response.ok) throw new Error(`${url}: ${response.status}`);
  return Buffer.from(await response.arrayBuffer());
}

async function fetchJar(artifact, directory) {
  const [group, name, version] = artifact.split(":");
  const path = join(directory, `${name}-${version}.jar`);
  if (existsSync(path)) return path;
  const url = `${REPOSITORY}/${group.replaceAll(".", "/")}/${name}/${version}/${name}-${version}.jar`;
  const [jar, checksum] = await Promise.all([download(url), download(`${url}.sha1`)]);
  if (!checksum.toString().startsWith(createHash("sha1").update(jar).digest("hex")))
    throw new Error(`${url} fails its checksum`);
  await writeFile(`${path}.${process.pid}`, jar);
  await rename(`${path}.${process.pid}`, path);
  return path;
}

/** Fetches what is missing into a folder of the cache, and gives Java's class path. */
export async function classPathOf(folder, wanted) {
  const directory = join(process.env.XDG_CACHE_HOME ?? join(homedir(), ".cache"), "wakeline", folder);
  await mkdir(directory, { recursive: true });
  const paths = [];
  for (const artifact of wanted) paths.push(await fetchJar(artifact, directory));
  return paths.join(delimiter);
}

export const kafkaClassPath = () => classPathOf(`kafka-${KAFKA}`, artifacts);
