export const fixFields = ["id", "t", "lon", "lat", "speed", "heading"] as const;
export type FixField = (typeof fixFields)[number];

const words = (text: string): string[] => text.split(" ");

/** The names that each field goes by, best first, as `plainName` writes them. */
export const fieldNames: Record<FixField, string[]> = {
  id: words(
    "vehicleid deviceid mmsi icao24 icao imei individuallocalidentifier taglocalidentifier trackerid " +
      "assetid unitid taxiid busid carid truckid shipid vesselid animalid objectid driverid userid vehicle vehicleref " +
      "device uniqueid vin trajectoryid trajid trackid id uid tripid flightid callsign",
  ),
  t: words(
    "t timestamp datetime basedatetime fixtime gpstime recordedat recordedattime eventtime timestamputc " +
      "datetimeutc timeutc utc isotime time ts tst epoch unixtime timestampms devicetime positiontime createdat date",
  ),
  lon: words(
    "lon longitude lng long locationlong gpslongitude gpslon decimallongitude londeg longitudedeg x longitudeew",
  ),
  lat: words("lat latitude locationlat gpslatitude gpslat decimallatitude latdeg latitudedeg y latitudens"),
  speed: words("speed groundspeed speedms speedmps velocity"),
  heading: words("heading bearing course trueheading cog azimuth"),
};

/** Lower case, letters and digits only: "Vehicle ID" and "vehicle_id" are one name. */
export function plainName(name: string): string {
  return name.toLowerCase().replace(/[^\p{L}\p{N}]/gu, "");
}

const allFieldNames = new Set(Object.values(fieldNames).flat());
const PROP_PREFIX = "props.";

/** What a prop is called beside the fields of a fix, so that it is not taken for one of them when it is read back. */
export function flatNameOf(prop: string): string {
  return allFieldNames.has(plainName(prop)) || prop.startsWith(PROP_PREFIX) ? PROP_PREFIX + prop : prop;
}

export function propNameOf(flatName: string): string {
  return flatName.startsWith(PROP_PREFIX) ? flatName.slice(PROP_PREFIX.length) : flatName;
}
