// What a guest gets from `import … from "node:buffer"`.

import { Blob, File } from "./blob.js";
import { Buffer } from "./buffer.js";

const { atob, btoa } = globalThis;

export { atob, Blob, btoa, Buffer, File };
export default { atob, Blob, btoa, Buffer, File };
