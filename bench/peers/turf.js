import { booleanPointInPolygon } from "@turf/boolean-point-in-polygon";
import Flatbush from "flatbush";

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
    const wasEntered = new Uint8Array(features.length);
    const point = [0.5, 0.5];
    const isInside = (feature) => booleanPointInPolygon(point, geometries[feature]);
    let [enters, crosses] = [0, 0];
    for (let object = 0; object < objects; object++) {
      const lead = object * steps + first - 1;
      let before = [];
      for (let row = lead; row < object * steps + end; row++) {
        point[0] = lon[row];
        point[1] = lat[row];
        const now = index.search(point[0], point[1], point[0], point[1], isInside);
        for (const feature of now) {
          if (row === lead) wasEntered[feature] = 0;
          else if (insideAt[feature] !== row - 1) enters += wasEntered[feature] = 1;
          insideAt[feature] = row;
        }
        for (const feature of before) if (insideAt[feature] !== row) crosses += wasEntered[feature];
        before = now;
      }
    }
    return { enters, crosses };
  };
}
