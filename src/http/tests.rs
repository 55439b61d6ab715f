mod generated;
mod messages;
