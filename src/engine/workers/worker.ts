import * as tasks from "../../joins/tasks.js";
import { serveTasks } from "./serve.js";

serveTasks(tasks);
