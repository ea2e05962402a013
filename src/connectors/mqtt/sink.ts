import { endpointOf } from "../../engine/sink-hosts.js";
import { newRandomId } from "../../engine/state/commands.js";
import { limits } from "../../protocol/limits.js";
import { type SinkDefinition, topicPatternOf } from "../../protocol/sinks.js";
import type { Batch, Sink } from "../delivery.js";
import { checkedLookup } from "../lookup.js";
import { connectMqtt, type MqttConnection } from "./connect.js";
import { fillTopic } from "./topics.js";

export function mqttSink({ url }: SinkDefinition, allowed: readonly string[] | undefined): Sink {
  const pattern = topicPatternOf(url);
  let connection: MqttConnection | undefined;

  function publish({ client, window, lost }: MqttConnection, { watch, events, gap }: Batch): Promise<void> {
    return new Promise((resolve, reject) => {
      const late = new Error(`the MQTT broker did not acknowledge within ${limits.sinkAnswerMs} ms`);
      const timer = setTimeout(() => finish(late), limits.sinkAnswerMs);
      const onClose = (): unknown => lost.catch(finish);
      let [sent, acknowledged] = [0, 0];
      function finish(error?: Error): void {
        clearTimeout(timer);
        client.off("close", onClose);
        sent = events.length;
        if (error) reject(error);
        else resolve();
      }
      function sendMore(): void {
        // The limit is on silence: a large batch may take a slow broker longer.
        timer.refresh();
        while (sent < events.length && sent - acknowledged < window) {
          const event = events[sent];
          const payload = JSON.stringify({ watch, ...event, ...(sent++ === 0 && gap && { gap }) });
          client.publish(fillTopic(pattern, { ...event, watch }), payload, { qos: 1 }, (error) => {
            if (error || ++acknowledged === events.length) finish(error ?? undefined);
            else sendMore();
          });
        }
      }
      client.on("close", onClose);
      sendMore();
    });
  }

  return {
    async send(batch, stop) {
      if (!connection?.client.connected) {
        const broker = { url, lookup: checkedLookup(endpointOf(url), allowed) };
        connection = await connectMqtt(broker, { clientId: `wakeline${newRandomId().slice(1)}`, clean: true }, stop);
      }
      // What is unacknowledged must not arrive after its own retry.
      await publish(connection, batch).catch((error) => {
        connection?.close();
        connection = undefined;
        throw error;
      });
    },
    close: () => connection?.close(),
  };
}
