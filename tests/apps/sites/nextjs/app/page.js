import Counter from "./counter";

export default function Home() {
  return (
    <main>
      <h1>Release {process.env.NEXT_PUBLIC_RELEASE}</h1>
      <Counter />
    </main>
  );
}
