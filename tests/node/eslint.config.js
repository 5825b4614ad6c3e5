import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["target/"] },
  js.configs.recommended,
  { files: ["tests/**"], languageOptions: { globals: globals.node } },
  { files: ["sidecar/**"], languageOptions: { sourceType: "script" } },
  { files: ["sidecar/**/client.js"], languageOptions: { globals: globals.browser } },
  { files: ["sidecar/**/worker.js"], languageOptions: { globals: globals.serviceworker } },
];
