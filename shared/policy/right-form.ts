import type { Advice } from '../values/schema.ts';
import { policyJsonSchema } from './schema.ts';

/** What is read here of the policy's JSON Schema, so that advice cannot drift from the rules. */
interface Shape {
  readonly properties?: Readonly<Record<string, Shape>>;
  readonly additionalProperties?: Shape | false;
  readonly required?: readonly string[];
  readonly items?: Shape;
  readonly anyOf?: readonly Shape[];
  readonly examples?: readonly unknown[];
  readonly enum?: readonly unknown[];
  readonly default?: unknown;
  readonly minimum?: number;
}

function child(shape: Shape | undefined, step: PropertyKey): Shape | undefined {
  if (shape?.anyOf) return child(shape.anyOf[0], step);
  if (typeof step === 'number') return shape?.items;
  const fields = shape?.properties ?? {};
  return Object.hasOwn(fields, step) ? fields[String(step)] : shape?.additionalProperties || undefined;
}

function exampleOf(shape: Shape = {}): unknown {
  if (shape.examples) return shape.examples[0];
  if (shape.anyOf) return exampleOf(shape.anyOf[0]);
  if (shape.items) return [exampleOf(shape.items)];
  if (shape.properties) {
    const names = shape.required ?? Object.keys(shape.properties).slice(0, 1);
    return Object.fromEntries(names.map((name) => [name, exampleOf(child(shape, name))]));
  }
  if (shape.additionalProperties) return { name: exampleOf(shape.additionalProperties) };
  return shape.default ?? shape.enum?.[0] ?? shape.minimum ?? '...';
}

const written = (shape: Shape): string =>
  JSON.stringify(exampleOf(shape), null, 1)
    .replace(/\n */g, ' ')
    .replace(/\[ | \]/g, (bracket) => bracket.trim());

/** Every place that has a field of this name. */
function placesOf(name: string, shape: Shape | false | undefined, place: string): string[] {
  if (!shape) return [];
  const fields = Object.entries(shape.properties ?? {});
  return [
    ...(fields.some(([field]) => field === name) ? [place || 'the top level'] : []),
    ...fields.flatMap(([field, inner]) => placesOf(name, inner, place ? `${place}.${field}` : field)),
    ...placesOf(name, shape.items, `${place}[]`),
    ...placesOf(name, shape.additionalProperties, `${place}.NAME`),
  ];
}

/** Shows how a field of the policy is written, or which fields there are. */
export const rightForm: Advice = (path, problem) => {
  const root: Shape = policyJsonSchema();
  const parent = path.slice(0, -1).reduce<Shape | undefined>(child, root);
  const name = path.at(-1);
  if (problem === 'unknown') {
    const [place] = placesOf(String(name), root, '');
    const fields = Object.keys(parent?.properties ?? {}).join(', ');
    return place ? `"${String(name)}" belongs in ${place}` : `the fields here are ${fields}`;
  }
  const shape = name === undefined ? root : child(parent, name);
  const isField = typeof name === 'string' && parent?.properties;
  return shape && `write it like ${isField ? `"${name}": ` : ''}${written(shape)}`;
};
