import { Kcat } from "./kcat.js";
import { confluentKafka, franzGo, javaClient, ScriptedClient } from "./scripted.js";

/** `addresses` is asked at each call, so the clients can be listed before the cluster runs. */
export function kafkaClients(addresses: () => readonly string[]) {
  const bootstrap = () => addresses().join();
  const kcat = new Kcat(bootstrap);
  const [python, java, go] = [confluentKafka, javaClient, franzGo].map((each) => new ScriptedClient(each, bootstrap));
  return { kcat, python, java, go, libraries: [python, java, go], all: [kcat, python, java, go] };
}
