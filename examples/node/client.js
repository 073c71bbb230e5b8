// A client built from the .proto files alone: it publishes a tick, queries it, and watches the asset.
//
// npm install && node client.js HOST:PORT ASSET RETURN

import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import loader from "@grpc/proto-loader";

const [address, asset, value] = process.argv.slice(2);
if (value === undefined) {
  console.error("usage: node client.js HOST:PORT ASSET RETURN");
  process.exit(2);
}

const definition = loader.loadSync("volstream/v1/service.proto", {
  includeDirs: [fileURLToPath(new URL("../../proto", import.meta.url))],
  longs: String, // nanoseconds do not fit a Number
  enums: String,
  defaults: true,
});
const { VolatilityService } = grpc.loadPackageDefinition(definition).volstream.v1;
const client = new VolatilityService(address, grpc.credentials.createInsecure());
const metadata = new grpc.Metadata();
if (process.env.VOLSTREAM_TOKEN) metadata.set("authorization", `Bearer ${process.env.VOLSTREAM_TOKEN}`);
const call = (method, request) =>
  promisify(client[method]).call(client, request, metadata, { deadline: Date.now() + 30_000 });

const receipt = await call("Publish", { ticks: [{ asset, logReturn: Number(value) }] });
const { estimates } = await call("GetVolatility", { assets: [asset] });
const { risks } = await call("GetForecast", { asset, riskLevels: [0.01] });
const stream = client.Watch({ assets: [asset] }, metadata);
for await (const update of stream) {
  console.log(JSON.stringify({ receipt, estimate: estimates[0], risk: risks[0], watched: update.estimates[0] }));
  stream.cancel();
  break;
}
client.close();
