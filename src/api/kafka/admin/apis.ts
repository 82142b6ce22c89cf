import type { Handler } from "../handler.js";
import { describeCluster } from "./cluster.js";
import { alterConfigs, describeConfigs, incrementalAlterConfigs } from "./configs.js";
import { deleteRecords, electLeaders, listPartitionReassignments } from "./partitions.js";
import { createPartitions, createTopics, deleteTopics } from "./topics.js";

export const adminHandlers: readonly Handler[] = [
  createTopics,
  deleteTopics,
  deleteRecords,
  describeConfigs,
  alterConfigs,
  createPartitions,
  electLeaders,
  incrementalAlterConfigs,
  listPartitionReassignments,
  describeCluster,
];
