defmodule Caxton.Sandbox.TypeScriptTest do
  use Caxton.Case, async: true

  alias Caxton.CompileError

  @source """
  import type {Order} from "./types";
  import {type Message, matches, Unused} from "caxton";
  import {Shape} from "some-types";
  export type {Order};
  declare const magic: number;
  declare module "x" { export const y: 1 }
  namespace Types { export type Id = string }
  interface Named { name: string }
  enum Level { Low, High = Low + 5, Top, "a-b" = "text" }
  export const enum Flag {
    On = 1 << 1, // a comment, with a comma
  }
  abstract class Base<T> implements Named {
    abstract size(): number;
    static readonly kind?: string = "base"
    declare ghost: number;
    [key: string]: unknown;
    constructor(public name: string, protected readonly items: T[] = []) {}
  }
  class Box extends Base<number> {
    private total!: number
    *all(this: Box, skip?: number): Generator<number> { yield* this.items.slice(skip); }
    constructor(private extra: number) { super("box", [1, 2]) }
    public override size(): number { return this.items.length + this.extra; }
  }
  function pick(a: string): string;
  function pick(a: number): number;
  function pick<T,>(a: T, ...rest: T[]): T { return a }
  const point = (x: number): {
    x: number
  } => <{x: number}>{x};
  let late!: string;
  export {Named, pick};
  export default async (input: {n?: number} | Shape): Promise<unknown> => {
    const box = new Box(input.n!) satisfies Named as Box;
    try { (late as any) = "é" } catch (error: unknown) {}
    return [Level, Flag.On, box.size(), [...box.all(1)], Object.keys(box).sort(), Box.kind,
      pick<number>(1), point(2), late, typeof matches];
  };
  """

  test "a module runs as the TypeScript compiler's output would" do
    {:ok, module} = Caxton.compile(@source, language: :typescript)
    level = %{"0" => "Low", "5" => "High", "6" => "Top", "Low" => 0, "High" => 5, "Top" => 6}

    assert Caxton.run(module, %{n: 3}) ==
             {:ok,
              [
                Map.put(level, "a-b", "text"),
                2,
                5,
                [2],
                ~w(extra items name total),
                "base",
                1,
                %{"x" => 2},
                "é",
                "function"
              ]}

    assert length(String.split(module.source, "\n")) == length(String.split(@source, "\n"))
  end

  test "types become spaces" do
    {:ok, module} = Caxton.compile("export default (é: 'é'): 1 => é!", language: :typescript)
    assert module.source == "export default (é     )    => é "
  end

  test "what cannot be stripped is refused at its place" do
    for {source, cause} <- [
          {"\n  namespace A { export const a = 1 }", "namespace"},
          {"\n  @sealed class A {}", "decorators"},
          {"\n  export = 1", "export default"},
          {"let a:\n  = 1", "SyntaxError"}
        ] do
      assert {:error, %CompileError{line: 2, column: 3, message: message}} =
               Caxton.compile(source, language: :typescript)

      assert message =~ cause
    end
  end

  @tag :tmp_dir
  test "an agent's path that ends in .ts needs no option", %{tmp_dir: dir} do
    File.write!(
      "#{dir}/a.ts",
      "\uFEFFexport const onMessage = (m: {content: number}) => m.content + 1\r\n"
    )

    {:ok, _pid} = Caxton.Agent.start(name: "typed-by-path", path: "#{dir}/a.ts")
    on_exit(fn -> Caxton.Agent.stop("typed-by-path") end)
    assert content!("typed-by-path", 1) == 2
  end
end
