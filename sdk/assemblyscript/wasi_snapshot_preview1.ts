// A declared function is imported from the module that its file is named for.

export declare function random_get(target: usize, length: usize): i32;
