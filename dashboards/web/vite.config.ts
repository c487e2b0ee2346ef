import { defineConfig } from "vite";

export default defineConfig({
  // Addresses are relative, so that the pages work under any path prefix.
  base: "./",
  build: {
    outDir: "../oddwatch_dashboards/static",
    emptyOutDir: true,
    assetsInlineLimit: 0,
    chunkSizeWarningLimit: 2000,
    license: { fileName: "assets/licenses.md" },
    rolldownOptions: { input: ["index.html", "docs.html"] },
  },
  server: { proxy: { "/api": { target: "http://127.0.0.1:9750", ws: true } } },
});
