// Installs what the interop tests run into .cache, doing only what is missing or stale.
//   interop-tools.mjs           everything
//   interop-tools.mjs NAME...   only these
import { createHash } from "node:crypto";
import { mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { main, readIfPresent, root, run } from "./run.mjs";

/** Each is built in .cache/NAME from its `inputs`, which are files in test/interop. */
const tools = {
  venv: {
    needs: "Python 3 and its venv module",
    inputs: ["requirements.txt"],
    install(folder, [requirements]) {
      run("python3", ["-m", "venv", folder]);
      const pip = ["-m", "pip", "install", "--quiet", "--disable-pip-version-check"];
      run(join(folder, "bin", "python"), [...pip, "-r", requirements]);
    },
  },
  kafka: {
    needs: "Maven and Java 17 or later",
    inputs: ["java/pom.xml"],
    install(folder, [pom]) {
      run("mvn", ["--quiet", "--batch-mode", "-f", pom, "dependency:copy-dependencies", `-DoutputDirectory=${folder}`]);
    },
  },
  "java-client": {
    needs: "a JDK, 17 or later",
    inputs: ["java/Client.java", "java/pom.xml"],
    install(folder, [source]) {
      refresh("kafka");
      run("javac", ["-proc:none", "-cp", join(folder, "..", "kafka", "*"), "-d", folder, source]);
    },
  },
  "go-client": {
    needs: "Go 1.21 or later",
    inputs: ["go/main.go", "go/go.mod", "go/go.sum"],
    install(folder, [source]) {
      // A Go that is older than go.mod asks for then fetches a newer one, as a module.
      const env = { GOTOOLCHAIN: "auto", ...process.env };
      run("go", ["build", "-buildvcs=false", "-o", join(folder, "client"), "."], { cwd: dirname(source), env });
    },
  },
};

function refresh(name) {
  if (!Object.hasOwn(tools, name)) throw new Error(`${name} is not one of ${Object.keys(tools).join(", ")}.`);
  const { needs, inputs, install } = tools[name];
  const folder = join(root, ".cache", name);
  const stamp = join(folder, "inputs.stamp");
  const paths = inputs.map((input) => join(root, "test", "interop", input));
  const wanted = paths.reduce((hash, path) => hash.update(readFileSync(path)), createHash("sha256")).digest("hex");
  if (readIfPresent(stamp)?.toString() === wanted) return;

  console.error(`Setting up .cache/${name}, which needs ${needs}...`);
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder, { recursive: true });
  install(folder, paths);
  writeFileSync(stamp, wanted);
}

main(() => {
  const asked = process.argv.slice(2);
  for (const name of asked.length > 0 ? asked : Object.keys(tools)) refresh(name);
});
