import { show, WakelineError } from "../../protocol/errors.js";
import type { PlainInput } from "../files/inputs.js";
import { inFormat } from "../files/record-tables.js";
import type { Text } from "../files/text.js";

/** Reads each sheet of a workbook as a table. One without the columns, such as a cover sheet, is passed over if another has them. */
export async function* readEachSheet<Item>(
  file: PlainInput,
  wanted: string | undefined,
  warn: (message: string) => void,
  read: (text: Text) => AsyncIterable<Item>,
): AsyncGenerator<Item> {
  const sheets = await (await import("../files/xlsx.js")).readSheets(file, wanted).catch(inFormat("workbook"));
  const passed: WakelineError[] = [];
  for (const { name, text } of sheets) {
    try {
      yield* read(text);
    } catch (error) {
      if (!(error instanceof WakelineError)) throw error;
      if (!/^no_(track|fence)$/.test(String(error.details?.reason))) throw error.about(`sheet ${show(name)}`);
      passed.push(error);
      warn(`the sheet ${show(name)} lacks the columns that are needed, and was passed over`);
    }
  }
  if (passed.length === sheets.length) throw passed[0];
}
