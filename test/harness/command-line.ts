import { TOKENS } from "./cdn.js";
import { cit } from "./processes.js";

/** The environment of a uCDN's engineer at a CDN, or at a proxy before one. */
export const environmentOf = ({ url }) => ({ ...process.env, CIT_URL: url, CIT_TOKEN: TOKENS.studio });

export const citAt = (server, args, options = {}) => cit(args, { env: environmentOf(server), ...options });
