fn main() {
    println!("cargo::rustc-link-arg=-zstack-size={}", caxton_wire::abi::STACK_BYTES);
}
