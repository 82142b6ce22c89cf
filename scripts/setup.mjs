// Brings a checkout to the point where it runs, doing only what is missing or stale.
//   setup.mjs            install, generate, compile
//   setup.mjs generate   generate again, and do not compile
//   setup.mjs build      generate and compile again, checking types
//   setup.mjs prepare    npm's hook after an install and before a pack
import { compile, generate } from "./build.mjs";
import { install, isInstalled } from "./install.mjs";
import { main } from "./run.mjs";

const mode = process.argv[2];

main(() => {
  if (!isInstalled()) {
    // After `npm ci --omit=dev` the build tools are absent on purpose.
    if (mode === "prepare" && !["pack", "publish"].includes(process.env.npm_command)) {
      console.error("Not building, because the development dependencies are not installed.");
      return;
    }
    install();
  }
  generate({ force: mode === "generate" || mode === "build" });
  if (mode !== "generate") compile({ force: mode === "build" });
});
