import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["_build/", "deps/", "dist/", "doc/", "tmp/", "**/target/"] },
  js.configs.recommended,
  { languageOptions: { globals: { ...globals["shared-node-browser"], Javy: "readonly" } } },
  { files: ["native/caxton_engine/js/*.js"], rules: { "no-redeclare": ["error", { builtinGlobals: false }] } },
  { files: ["priv/dashboard/*.js", "test/fixtures/dashboard.js"], languageOptions: { globals: globals.browser } },
  { files: ["bench/**", "test/**"], languageOptions: { globals: globals.node } },
];
