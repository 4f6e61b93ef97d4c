use caxton_schema::Schema;
use rustler::{Binary, Resource, ResourceArc};

struct SchemaResource(Schema);

#[rustler::resource_impl]
impl Resource for SchemaResource {}

#[rustler::nif(schedule = "DirtyCpu")]
fn schema(wire: Binary, siblings: Binary) -> Result<ResourceArc<SchemaResource>, String> {
    Schema::new(&wire, &siblings).map(SchemaResource).map(ResourceArc::new)
}

#[rustler::nif(schedule = "DirtyCpu")]
fn guest_schema(wire: Binary) -> Result<ResourceArc<SchemaResource>, String> {
    Schema::of_guest(&wire).map(SchemaResource).map(ResourceArc::new)
}

#[rustler::nif(schedule = "DirtyCpu")]
fn violation(schema: ResourceArc<SchemaResource>, wire: Binary) -> Option<(String, String)> {
    schema.0.violation(&wire)
}
