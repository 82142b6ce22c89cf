// Loaded with `node --require` into a broker that must not outlive its parent. The system closes their IPC channel
// however the parent ends, `kill -9` included.
if (!process.connected) process.exit(1);
process.once("disconnect", () => process.exit(1));
process.channel?.unref();
