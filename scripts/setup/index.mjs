import { ensureBuild, ensureDependencies } from './project.mjs';
import { ensureTools } from './system.mjs';

/** Takes a machine that has only Node to one with the dependencies, a fresh build and `tools`. */
export function setUp(tools) {
  ensureDependencies();
  ensureBuild();
  ensureTools(tools);
}
