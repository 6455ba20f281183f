// This file puts together all that the agent knows of nginx, from its configuration, its processes and the agent's own
// settings.
import { existsSync } from "node:fs";
import { ConfigError } from "../../../../shared/config/values.js";
import type { Analysis } from "../config/analysis.js";
import { type Folder, mergeBehaviour } from "../config/zones.js";
import type { Version } from "../keys/forms.js";
import type { OwnerSetting } from "../keys/ownership.js";
import type { Finding } from "../keys/routing.js";
import { whyNoCache, whyUnusable } from "./access.js";
import { analysisByHand, WORST_CASE_BEHAVIOUR } from "./by-hand.js";
import {
  type Configuration,
  findConfiguration,
  type ReadableConfiguration,
  readConfiguration,
} from "./configuration.js";
import { KeyHistory } from "./history.js";
import { NginxProcess, realPath } from "./processes.js";

/** These are the settings under `cache` in the agent's file, for a cache of the type nginx. */
export interface NginxSettings {
  config?: string;
  path?: string[];
  key?: string;
  owner?: OwnerSetting;
  url?: string;
  "invalidate-by"?: "revalidation" | "removal";
  "longest-fetch"?: number;
}

/** A watched folder is a cache folder that the agent can use and follows. */
export interface WatchedFolder extends Folder {
  /** The ids of the folder's entries begin with this tag. */
  tag: string;
  /** This is true if a file that must not be served is removed, and false if it is made stale. */
  removes: boolean;
  /** The folder was out of nginx's configuration until this time, so its older files may have missed removals. */
  returnedAt?: number;
}

/** A set-up is all that the agent knows of nginx at one moment. It is plain data, so it can pass between threads. */
export interface SetUp {
  /** This is the path of nginx's main file, if that has been read. */
  file?: string;
  /** These are the versions of the configuration that removals must reach. The present one is first. */
  versions: Version[];
  folders: WatchedFolder[];
  longestFetchMs: number;
  /** This is false if the keys are a guess, or if nginx may be running with other keys. */
  isChecked: boolean;
  /**
   * The configuration must explain the key of every file that was created since this time. It is 0 unless nginx is
   * known to run the configuration from which the keys were read.
   */
  explainsSince: number;
}

const USUAL_LONGEST_FETCH_MS = 120_000;
const SEARCH_AGAIN_MS = 5000;
/** This margin allows for the limited resolution of the times of processes and files. */
const GRAIN_MS = 25;

const warning = (text: string): Finding => ({ isFault: false, text });

/** Keeps the `SetUp` up to date with nginx's configuration files and its processes. */
export class SetUpWatch {
  current: SetUp;
  readonly #history: KeyHistory;
  readonly #paths: string[] | undefined;
  /** `#good` is the last reading of the configuration that succeeded, and `#latest` is the last of all. */
  #good: ReadableConfiguration | undefined;
  #latest: Configuration | undefined;
  #analysis: Analysis;
  #process: NginxProcess | undefined;
  #searchErrors: string[] = [];
  #searchedAt = 0;
  #environment = "";

  /** Throws `ConfigError` if the settings name a folder or a configuration that cannot be used. */
  constructor(
    readonly settings: NginxSettings,
    dataDir: string,
  ) {
    for (const path of settings.path ?? []) refuse("cache.path", whyUnusable(path));
    this.#paths = settings.path && [...new Set(settings.path.map(realPath))];
    this.#history = new KeyHistory(dataDir);
    for (const path of this.#paths ?? []) this.#history.tagOf(path);
    this.#read();
    if (this.#latest && "error" in this.#latest) refuse("cache.config", this.#latest.error.message);
    for (const path of this.#paths?.filter((one) => !this.#good?.declared.includes(one)) ?? []) {
      refuse("cache.path", whyNoCache(path));
      refuse("cache.path", settings.config && `${path} is no cache folder of ${settings.config}`);
    }
    this.#analysis = this.#adopt();
    // If nginx's processes cannot be seen, a restart of the agent is taken as the sign that nginx has been reloaded.
    if (!this.#process?.find()) this.#history.retireEarlier(Date.now());
    this.current = this.#assemble();
  }

  /** Temporary files that were last written before this time belong to no running worker. */
  get oldestWorkerAt(): number {
    return this.#process?.find()?.oldestWorkerAt ?? 0;
  }

  /**
   * Tells, at less cost than `refresh`, whether a removal might have to go by another set-up than `current`. Once nginx
   * runs the configuration that has been read and all is in order, that takes a change to the configuration's files.
   */
  mayHaveChanged(): boolean {
    const { explainsSince, versions } = this.current;
    const isSettled = explainsSince > 0 && !versions[0]?.problems.some(({ isFault }) => isFault);
    return !isSettled || this.#latest !== this.#good || (this.#good?.files.haveChanged() ?? true);
  }

  /** Looks for changes, and gives whether it has replaced `current`. */
  refresh(): boolean {
    const isLost = !this.#good && performance.now() - this.#searchedAt > SEARCH_AGAIN_MS;
    const before = this.#latest;
    if (isLost || before?.files.haveChanged()) this.#read();
    if (this.#latest !== before) this.#analysis = this.#adopt();
    if (this.#latest === before && this.#environment === this.#describeEnvironment()) return false;
    this.current = this.#assemble();
    return true;
  }

  #read(): void {
    const file = this.settings.config ?? this.#good?.files.main;
    if (file !== undefined) {
      this.#latest = readConfiguration(file);
    } else {
      const { found, errors } = findConfiguration(this.#paths ?? [], this.#history.file);
      [this.#latest, this.#searchErrors] = [found, errors.map(({ message }) => message)];
      this.#searchedAt = performance.now();
    }
    if (!this.#latest || "error" in this.#latest) return;
    this.#good = this.#latest;
    this.#process ??= new NginxProcess(this.#good.files.main, this.#good.pidFile);
  }

  #adopt(): Analysis {
    const { key } = this.settings;
    const known = this.#good?.analysis;
    if (!known || key !== undefined) return analysisByHand(this.#paths ?? [], key, known);
    this.#history.adopt(known, this.#good?.files.main);
    return known;
  }

  /** Gives a text for what `current` depends on besides the configuration: nginx's workers and folders. */
  #describeEnvironment(): string {
    const folders = this.#analysis.folders.map(({ path }) => whyUnusable(path));
    return JSON.stringify([this.#process?.find()?.worker, folders]);
  }

  #assemble(): SetUp {
    this.#environment = this.#describeEnvironment();
    const { key, "invalidate-by": invalidateBy, "longest-fetch": longestFetch } = this.settings;
    const files = this.#good?.files;
    const running = this.#process?.find();
    const loadedAt = running && running.loadedAt + GRAIN_MS;
    if (files && loadedAt && loadedAt >= files.touchedAt) this.#history.retireEarlier(loadedAt - GRAIN_MS);
    const earlier = this.#good && key === undefined ? this.#history.earlier : [];
    const isOutdated = Boolean(files && loadedAt && loadedAt < Math.min(files.changedAt, files.touchedAt));
    if (running && !isOutdated && this.#latest === this.#good) this.#history.knownWorker = running.worker;
    // Unless the agent read the files before they changed, nothing tells what nginx is running.
    const isRunningUnknown = isOutdated && this.#history.knownWorker !== running?.worker;
    const mayRunEarlier = earlier.filter(({ until }) => until === undefined);

    const folders = new Map<string, Folder>();
    for (const folder of [this.#analysis, ...mayRunEarlier].flatMap((one) => one.folders)) {
      const known = folders.get(folder.path);
      if (known) mergeBehaviour(known, folder);
      else folders.set(folder.path, { ...folder, ...(isRunningUnknown && WORST_CASE_BEHAVIOUR) });
    }
    const returns = this.#history.follow([...folders.keys()]);
    const watched = [...folders.values()]
      .filter(({ path }) => !whyUnusable(path))
      .map((folder) => {
        // Where nginx's settings are unknown, the operator can state that revalidation is safe.
        const isDeclaredSafe = invalidateBy === "revalidation" && folder.at === "cache.path";
        const servesStale = isDeclaredSafe ? undefined : folder.servesStale;
        const removes = invalidateBy === "removal" || servesStale !== undefined;
        const { path } = folder;
        return { ...folder, servesStale, removes, tag: this.#history.tagOf(path), returnedAt: returns[path] };
      });
    this.#history.save();

    const mismatches = this.#mismatches(loadedAt, isOutdated, isRunningUnknown);
    const findings = [
      ...mismatches,
      ...this.#folderFindings(isOutdated),
      ...this.#advice(watched),
      ...this.#analysis.problems,
    ];
    return {
      file: files?.main,
      versions: [
        { ...this.#analysis, problems: findings, isInForce: true },
        ...earlier.map((one) => ({ ...one, isInForce: one.until === undefined && running !== undefined })),
      ],
      folders: watched,
      longestFetchMs: longestFetch ?? Math.max(USUAL_LONGEST_FETCH_MS, ...watched.map((one) => one.longestFetchMs)),
      isChecked: mismatches.length === 0 || (isOutdated && !isRunningUnknown && this.#latest === this.#good),
      explainsSince: files && running && !isOutdated && key === undefined ? running.loadedAt : 0,
    };
  }

  /** Gives the reasons why nginx may not be running the configuration that the agent goes by. */
  #mismatches(loadedAt: number | undefined, isOutdated: boolean, isRunningUnknown: boolean): Finding[] {
    const [latest, files] = [this.#latest, this.#good?.files];
    if (latest && "error" in latest) {
      const isLoaded = loadedAt !== undefined && loadedAt >= latest.files.touchedAt;
      const outcome = isLoaded
        ? "nginx has been reloaded since"
        : "Until that is mended, the agent goes by what it read before";
      return [{ isFault: isLoaded, text: `${latest.error.message.replace(/\.$/, "")}. ${outcome}.` }];
    }
    if (isOutdated && this.settings.key === undefined) {
      const unknown = isRunningUnknown ? ", and the agent has not seen what nginx is running" : "";
      const text = `${files?.main}: the configuration has changed since nginx loaded it${unknown}. Reload nginx.`;
      // An agent's file from release 0.1.0 names no configuration and has to keep working, so it gets only a warning.
      return [{ isFault: isRunningUnknown && this.settings.config !== undefined, text }];
    }
    if (files || this.settings.key !== undefined) return [];
    const causes = this.#searchErrors.slice(0, 1).map((message) => ` (${message})`);
    return [
      warning(
        `the set-up is unchecked: no configuration of nginx was found that declares ${this.#paths?.join(" or ")}${causes}. The agent takes the key for $host$request_uri. Set cache.config, or cache.key.`,
      ),
    ];
  }

  #folderFindings(isOutdated: boolean): Finding[] {
    const { folders, routes } = this.#analysis;
    const file = this.#good?.files.main;
    if (routes.length === 0)
      return [
        { isFault: true, text: `${file}: no location caches anything. Add proxy_cache to one, or check cache.config.` },
      ];
    return folders.flatMap(({ path, at }) => {
      const cause = whyUnusable(path);
      const servers = routes.filter((route) => route.folders.includes(path)).map(({ server }) => server);
      // A folder that is missing before a reload is no fault, because nginx makes it when it is reloaded.
      return cause && !(isOutdated && !existsSync(path)) ? [{ isFault: true, text: `${at}: ${cause}`, servers }] : [];
    });
  }

  #advice(folders: WatchedFolder[]): Finding[] {
    const assumesStale = folders.some(({ at, servesStale }) => at === "cache.path" && servesStale);
    if (!assumesStale || this.settings["invalidate-by"]) return [];
    return [
      warning(
        "nginx may have proxy_cache_use_stale, for all that the agent can see, so invalidations remove objects. Set cache.config; or, if it has not, set cache.invalidate-by to revalidation.",
      ),
    ];
  }
}

function refuse(key: string, cause: string | undefined): void {
  if (cause) throw new ConfigError(`${key}: ${cause}`);
}
