/** What a method takes in place of a value: the same with its lists read-only, so that one declared `as const` fits. */
export type Frozen<Value> = Value extends Date | string | number | boolean | null | undefined
  ? Value
  : Value extends readonly (infer Item)[]
    ? readonly Frozen<Item>[]
    : { [Key in keyof Value]: Frozen<Value[Key]> };

/**
 * Takes a `Shape`, and learns its exact type as `Given`. A parameter of the type `Given` itself would let any unknown key pass,
 * whereas this comes to `Shape` alone, against which a misspelt key is an error.
 */
export type Checked<Given, Shape> = Shape | (Given extends never ? Given : never);
