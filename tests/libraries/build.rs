mod recipes;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    recipes::copy("../../docs/libraries.md")
}
