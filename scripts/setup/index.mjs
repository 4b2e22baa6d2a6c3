import { ensureBuild, ensureDependencies } from './project.mjs';
import { ensureTools } from './system.mjs';

/** Installs the npm dependencies and `tools`, and builds the project. Only Node must be present. */
export function setUp(tools) {
  ensureDependencies();
  ensureBuild();
  ensureTools(tools);
}
