import * as tasks from "../../archive/tasks.js";
import { serveTasks } from "./serve.js";

serveTasks(tasks);
