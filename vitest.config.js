import { fileURLToPath } from "node:url";
import { defineConfig } from "vitest/config";
import { BaseSequencer } from "vitest/node";

const built = fileURLToPath(new URL("dist/", import.meta.url));

/** Files go by their size, and these small ones take minutes, which the other worker would spend idle at the end. */
const isSlow = ({ moduleId }) => /\/(python|console\/demo|copies\/kills)\.test\.ts$/.test(moduleId);

class SlowFirst extends BaseSequencer {
  async sort(files) {
    return (await super.sort(files)).sort((a, b) => Number(isSlow(b)) - Number(isSlow(a)));
  }
}

export default defineConfig({
  // Tests run the built code, which Node loads by itself: Vitest's loader makes each use of an import a call. The page is built only as a bundle.
  resolve: { alias: [{ find: /^(?:\.\.\/)+src\/(?!console\/)/, replacement: built }] },
  test: {
    server: { deps: { external: [/\/dist\//] } },
    include: ["test/**/*.test.ts"],
    testTimeout: 120_000,
    hookTimeout: 240_000,
    maxWorkers: 2,
    sequence: { sequencer: SlowFirst },
  },
});
