import { booleanPointInPolygon } from "@turf/boolean-point-in-polygon";
import Flatbush from "flatbush";

/** Every side adds this up over its enters, so that equal sums show equal rows. `row` is the fix's place among all. */
export const digestOf = (row, feature) => ((row + 1) * (feature + 1)) % 1_000_003;

/** The usual JavaScript way: a packed R-tree of the polygons' boxes, then a point-in-polygon test, for every fix. */
export function turfJoin(features) {
  const index = new Flatbush(features.length);
  for (const { geometry } of features) {
    const positions = geometry.coordinates.flat(geometry.type === "Polygon" ? 1 : 2);
    const [lons, lats] = [0, 1].map((axis) => positions.map((position) => position[axis]));
    index.add(Math.min(...lons), Math.min(...lats), Math.max(...lons), Math.max(...lats));
  }
  index.finish();
  const geometries = features.map(({ geometry }) => geometry);

  return ({ objects, steps, lon, lat }, { first, end }) => {
    const insideAt = new Float64Array(features.length).fill(-2);
    const point = [0.5, 0.5];
    const isInside = (feature) => booleanPointInPolygon(point, geometries[feature]);
    let [enters, digest] = [0, 0];
    for (let object = 0; object < objects; object++) {
      const lead = object * steps + first - 1;
      for (let row = lead; row < object * steps + end; row++) {
        point[0] = lon[row];
        point[1] = lat[row];
        for (const feature of index.search(point[0], point[1], point[0], point[1], isInside)) {
          if (row > lead && insideAt[feature] !== row - 1) {
            enters++;
            digest += digestOf(row, feature);
          }
          insideAt[feature] = row;
        }
      }
    }
    return [enters, digest];
  };
}
