// The OpenAPI document, made from the table of commands and its schemas.
import { STATUS_CODES } from 'node:http';
import type * as v from 'valibot';
import { packageVersion } from '../../base/package-root.js';
import { type Field, type GroupShape, type Shape, shapeOf } from '../../vmm/config/shape.js';
import { COMMAND_NAMES, type CommandName, commandOf } from '../../vmm/control/commands.js';
import { EventSchema } from '../../vmm/control/responses.js';
import { EVENTS_ROUTE, methodOf, ROUTE_PREFIX, rpcMethodOf } from '../names.js';
import { typeNameOf } from '../type-names.js';
import { emptyStatusOf } from './routes.js';

type Json = Record<string, unknown>;

const LACKING = 'Not supported: only its default is taken.';
const reference = (name: string): Json => ({ $ref: `#/components/schemas/${name}` });

/** Gathers the named schemas as it meets them. */
class Schemas {
  readonly named: Record<string, Json> = {
    Error: { description: 'Causes, outermost first.', type: 'array', items: { type: 'string' } },
  };

  content(schema: v.GenericSchema, type = 'application/json'): Json {
    return { [type]: { schema: this.of(shapeOf(schema)) } };
  }

  private of(shape: Shape): Json {
    switch (shape.kind) {
      case 'any':
        return {};
      case 'integer': {
        const format = shape.most < 2 ** 31 ? 'int32' : 'int64';
        return { type: 'integer', format, minimum: shape.least, maximum: shape.most };
      }
      case 'choice':
        return { type: 'string', enum: shape.options };
      case 'list':
        return { type: 'array', items: this.of(shape.item) };
      case 'map':
        return { type: 'object', additionalProperties: this.of(shape.item) };
      case 'group':
        return this.group(shape);
      default:
        return { type: shape.kind };
    }
  }

  private group(shape: GroupShape): Json {
    const required = shape.fields.filter((field) => field.required).map(({ name }) => name);
    const properties = Object.fromEntries(
      shape.fields.map((each) => [each.name, this.field(each)]),
    );
    const schema = { type: 'object', ...(required.length > 0 && { required }), properties };
    const name = typeNameOf(shape);
    if (name === undefined) return schema;
    this.named[name] = schema;
    return reference(name);
  }

  private field({ shape, initial, nullable, lacking }: Field): Json {
    return {
      ...this.of(shape),
      ...(typeof initial !== 'object' && initial !== undefined && { default: initial }),
      ...(nullable && { nullable }),
      ...(lacking && { description: LACKING }),
    };
  }
}

function operation(name: CommandName, schemas: Schemas): Json {
  const { summary, request, response, statuses = {}, later } = commandOf(name);
  const responses: Record<number, Json> = {};
  if (response) responses[200] = { description: 'Done', content: schemas.content(response) };
  if (!response || response.type === 'optional') {
    responses[emptyStatusOf(name)] = { description: response ? 'Done, before boot' : 'Done' };
  }
  for (const status of [400, ...Object.values(statuses), 500]) {
    const content = { 'application/json': { schema: reference('Error') } };
    responses[status] = { description: STATUS_CODES[status], content };
  }
  return {
    operationId: rpcMethodOf(name),
    summary: later ? `Refused: ${later} devices are not supported yet` : summary,
    ...(request && { requestBody: { required: true, content: schemas.content(request) } }),
    responses,
  };
}

/** The REST API in OpenAPI 3.0. */
export function openApiDocument(): Json {
  const schemas = new Schemas();
  const paths: Json = {};
  for (const name of COMMAND_NAMES) {
    paths[`/${name}`] = { [methodOf(name).toLowerCase()]: operation(name, schemas) };
  }
  const content = schemas.content(EventSchema, 'application/x-ndjson');
  paths[`/${EVENTS_ROUTE}`] = {
    get: {
      operationId: 'Events',
      summary: 'Stream events until the monitor ends',
      responses: { 200: { description: 'One event a line', content } },
    },
  };
  return {
    openapi: '3.0.3',
    info: { title: 'Belltrap API', version: packageVersion(), license: { name: 'MIT' } },
    servers: [{ url: `http://localhost${ROUTE_PREFIX.slice(0, -1)}` }],
    paths,
    components: { schemas: schemas.named },
  };
}
