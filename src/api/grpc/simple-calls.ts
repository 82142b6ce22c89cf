import type { Server } from "@grpc/grpc-js";
import {
  checkAlterTopic,
  checkCreateTopic,
  checkElect,
  metadataToWire,
  topicToWire,
} from "../../proto/admin-messages.js";
import { int32 } from "../../proto/integers.js";
import { deleteRecordsFromWire, offsetRequestFromWire } from "../../proto/log-messages.js";
import { adminService, logService } from "../../proto/public-api.js";
import { type CallContext, unaryAdder } from "./calls.js";

/** The calls that are one request, one call of the broker and one small answer. */
export function addSimpleCalls(server: Server, context: CallContext): void {
  const { broker } = context;
  const add = unaryAdder(server, context);

  add(logService.NewProducerId, async () => ({ producerId: await broker.newProducerId() }));
  add(logService.FindOffset, (request) => broker.findOffset(offsetRequestFromWire(request)));
  add(logService.DeleteRecords, (request) => broker.deleteRecords(deleteRecordsFromWire(request)));

  add(adminService.GetMetadata, async ({ topics, brokersOnly }) => {
    if (brokersOnly) return metadataToWire(await broker.metadata({ topics: [] }));
    return metadataToWire(await broker.metadata(topics.length === 0 ? {} : { topics: [...new Set(topics)] }));
  });
  add(adminService.CreateTopic, async (request) => ({
    topic: topicToWire(await broker.createTopic(checkCreateTopic(request))),
  }));
  add(adminService.AlterTopic, async (request) => ({
    topic: topicToWire(await broker.alterTopic(checkAlterTopic(request))),
  }));
  add(adminService.DeleteTopic, async ({ name, topicId }) => {
    await broker.deleteTopic({ name, topicId: topicId === "" ? undefined : topicId });
    return {};
  });
  add(adminService.ElectLeader, async (request) => {
    const election = await broker.electLeader(checkElect(request));
    return { ...election, replicas: [...election.replicas] };
  });
  add(adminService.VerifyPartition, async ({ topic, partition }) => {
    const verification = await broker.verifyPartition({ topic, partition: int32("partition", partition) });
    return { ...verification, replicas: [...verification.replicas] };
  });
}
